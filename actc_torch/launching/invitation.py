"""The secret that `--invite` makes. It is kept until the job ends, so that the host can return."""

import contextlib
import secrets
from collections.abc import Sequence
from pathlib import Path

from .._utils.cache import cache_folder
from .._utils.hashing import fingerprint


class Invitation:
    """The secret of the job that these words start from the current folder."""

    def __init__(self, words: Sequence[str]) -> None:
        self._path = cache_folder() / "secrets" / fingerprint([str(Path.cwd()), *words])

    def secret(self) -> str:
        """The one that was made before, or else a new one of 128 bits."""
        with contextlib.suppress(OSError):
            if len(kept := self._path.read_text()) == 32:
                return kept
        made = secrets.token_hex(16)
        with contextlib.suppress(OSError):  # the host can still return, with --secret
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            self._path.touch(0o600)
            self._path.write_text(made)
        return made

    def withdraw(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()
