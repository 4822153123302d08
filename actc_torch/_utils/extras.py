"""Importing optional dependencies, with an error that names the extra to install."""

import importlib
from types import ModuleType


class MissingExtraError(ImportError):
    """A feature needs an optional package that is missing or too old."""


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f'Add it with: pip install "actc-torch[{extra}]"'
        ) from error
