"""`actc train` at a slow pace, so that a job lasts while its hosts come and go.

The first argument is the steps in a minute. A file `hurry` in the folder above ends the pauses.
"""

import sys
import time
from pathlib import Path

from actc_torch.cli import main
from actc_torch.training.trainer import Trainer

if __name__ == "__main__":
    pause, step, hurry = 60 / float(sys.argv[1]), Trainer._step, Path("../hurry")
    Trainer._step = lambda *given: (time.sleep(0 if hurry.exists() else pause), step(*given))
    sys.exit(main(["train", *sys.argv[2:]]))
