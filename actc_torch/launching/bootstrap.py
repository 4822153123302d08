"""Runs an agent's script or module as Python would, and does in the agent what its launcher needs.

It redirects torch.distributed to the launcher's router, says which error has ended the agent, and
on Windows takes the launcher's request to stop.

The launcher runs this file by its path. It imports neither torch nor this package itself, since the
script may set variables that torch reads when it is imported.
"""

import contextlib
import importlib.abc
import importlib.util
import os
import runpy
import signal
import sys
import threading
import time
from pathlib import Path
from types import ModuleType
from typing import Any

#: Names the file that the launcher makes where it cannot send a signal. Its suffix is the number.
STOP_VARIABLE = "ACTC_STOP"


def _redirect() -> None:
    if "actc_torch" not in sys.modules or hasattr(sys.modules["actc_torch"], "wrap"):
        # Otherwise it is the package that is importing torch, and it will do this itself.
        importlib.import_module("actc_torch.transport.zeromq.redirection").install()


class _AfterTorch(importlib.abc.MetaPathFinder):
    """Redirects as soon as torch has been imported."""

    _is_searching = False

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name != "torch" or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_redirect(module: ModuleType) -> None:
                execute(module)
                _redirect()

            spec.loader.exec_module = execute_and_redirect
        return spec


def _raise_requested_signals(path: Path) -> None:
    """Windows can send only CTRL_BREAK, which would reach the loader's workers too and end them."""
    while True:
        time.sleep(0.1)
        for request in path.parent.glob(f"{path.name}.*"):
            with contextlib.suppress(OSError):  # the launcher still has it open
                request.unlink()
                number = int(request.suffix[1:])
                own = getattr(signal, "SIGBREAK", number)  # which a script for Windows may handle
                signal.raise_signal(own if callable(signal.getsignal(own)) else number)


def main(arguments: list[str]) -> None:
    is_module, folder = arguments[0] == "-m", Path(__file__).absolute().parent
    sys.argv = arguments[is_module:]
    if Path(sys.path[0]).resolve() == folder.resolve():
        sys.path[0] = str(Path.cwd() if is_module else Path(arguments[0]).resolve().parent)
    if os.environ.get("ACTC_ROUTER") and "torch" in sys.modules:
        _redirect()
    elif os.environ.get("ACTC_ROUTER"):
        sys.meta_path.insert(0, _AfterTorch())
    if path := os.environ.pop(STOP_VARIABLE, None):
        threading.Thread(target=_raise_requested_signals, args=(Path(path),), daemon=True).start()
    agent = os.getpid()
    try:
        if is_module:
            runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
        else:
            runpy.run_path(str(Path(sys.argv[0]).absolute()), run_name="__main__")
    except BaseException as error:
        if os.getpid() == agent and not (isinstance(error, SystemExit) and not error.code):
            runpy.run_path(str(folder / "verdict.py"))["record"](error)
        raise


if __name__ == "__main__":
    main(sys.argv[1:])
