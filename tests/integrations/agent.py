"""The program that `runs.launch` starts for each agent."""

import os
import pickle
import sys
from pathlib import Path

from tests.transport import libuv

if __name__ == "__main__":
    if os.environ.get("ACTC_TEST_LIBUV"):
        libuv.install()
    folder, rank = Path(sys.argv[1]), os.environ["RANK"]
    function, arguments = pickle.loads((folder / "call").read_bytes())
    (folder / rank).write_bytes(pickle.dumps(function(int(rank), *arguments)))
