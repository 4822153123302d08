"""The folder in which the package keeps files between runs."""

import os
import tempfile
from pathlib import Path
from typing import IO


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "actc"


def nameless_file() -> IO[bytes]:
    """It goes with the process. The usual folder for such files may be memory."""
    (folder := cache_folder()).mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryFile(dir=folder)
