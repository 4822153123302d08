"""Output that may go to a log file on a full disk."""

import contextlib
import errno
import sys
from collections.abc import Iterator
from typing import Any

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


class _Forgiving:
    """A stream that drops what it has no room for."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _attempt(self, method: str, *arguments: str) -> None:
        try:
            getattr(self._stream, method)(*arguments)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise

    def write(self, text: str) -> int:
        self._attempt("write", text)
        return len(text)

    def flush(self) -> None:
        self._attempt("flush")


@contextlib.contextmanager
def forgiving_a_full_disk() -> Iterator[None]:
    """Inside, a line that finds no room on stdout or stderr is lost, and raises nothing."""
    out, err = (stream and _Forgiving(stream) for stream in (sys.stdout, sys.stderr))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):  # type: ignore[type-var]
        yield
