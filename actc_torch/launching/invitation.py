"""The secret that is made for a job. It is kept until the job ends, so that the host can return."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path

from .._utils.cache import cache_folder
from .._utils.hashing import fingerprint
from ..transport import secret


class Invitation:
    """The secret of the job that these words start from the current folder."""

    def __init__(self, words: Sequence[str], say: Callable[[str], None]) -> None:
        """It is the one that was made before, unless another user may know that."""
        self._path = cache_folder() / "secrets" / fingerprint([str(Path.cwd()), *words])
        try:
            self.secret = secret.read(self._path)
        except ValueError:
            self.secret = secret.make()
            try:
                secret.write(self._path, self.secret)
            except OSError as error:
                say(f"To start this host again, give it the ACTC_SECRET below. ({error})")

    def withdraw(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()
