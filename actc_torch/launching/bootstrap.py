"""Runs an agent's script or module as Python would, but with torch.distributed redirected.

The launcher runs this file by its path. It imports neither torch nor this package itself, since the
script may set variables that torch reads when it is imported.
"""

import importlib.abc
import importlib.util
import runpy
import sys
from pathlib import Path
from types import ModuleType
from typing import Any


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


def main(arguments: list[str]) -> None:
    is_module = arguments[0] == "-m"
    sys.argv = arguments[is_module:]
    if Path(sys.path[0]) == Path(__file__).parent:
        sys.path[0] = str(Path.cwd() if is_module else Path(arguments[0]).resolve().parent)
    if "torch" in sys.modules:
        _redirect()
    else:
        sys.meta_path.insert(0, _AfterTorch())
    if is_module:
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main(sys.argv[1:])
