"""Whether a restart can mend the error that has ended an agent.

The agent writes down what kind of error it was, and its launcher reads that. `bootstrap.py` runs
this file by its path, so it imports neither torch nor this package, and knows errors by name.
"""

import contextlib
import json
import os
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

#: Names the file to which an agent writes the verdict.
VERDICT_VARIABLE = "ACTC_VERDICT"

_PATH_ERRORS = FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError
_BAD_INPUT = (
    *_PATH_ERRORS, PermissionError, ValueError, TypeError, LookupError, AttributeError, NameError,
    ImportError, SyntaxError, AssertionError, NotImplementedError,
)  # fmt: skip
_NAMED_BAD_INPUT = {"MismatchError", "CheckpointError", "UnpicklingError", "SafetensorError"}
_NAMED_PASSING = {
    "PeerError", "MembershipError", "MessageError", "DistError", "OutOfMemoryError", "MemoryError",
}  # fmt: skip
_NETWORK_PACKAGES = {"http", "httpcore", "httpx", "requests", "urllib", "urllib3"}
_USAGE_ERROR = 2  # the exit code of argparse and click


class Verdict(NamedTuple):
    """An agent that a signal has killed leaves none, and gets the default."""

    kind: Literal["refused", "input", "unknown", "passing"] = "passing"
    place: str = ""  # the error's type, and the line that raised it

    def is_final(self, has_stepped: bool, before: "Verdict | None") -> bool:
        """`before` is that of the previous start, if a repeated error is to count as final.

        An agent that has taken a step had a good command, and restarts at another point.
        """
        if self.kind == "refused":
            return True
        is_repeated = self.kind == "unknown" and self == before
        return not has_stepped and (self.kind == "input" or is_repeated)


def judge(error: BaseException) -> Verdict:
    chain = list(_chain(error))
    # A script may catch an error, print it and exit.
    cause = next((each for each in chain if not isinstance(each, SystemExit)), error)
    frames = traceback.extract_tb(cause.__traceback__)[-1:]
    place = " ".join([type(cause).__name__, *(f"{f.filename}:{f.lineno}" for f in frames)])
    code = error.code if isinstance(error, SystemExit) else None
    if "RefusedError" in _names(cause):
        return Verdict("refused", place)
    if any(map(_is_passing, chain)) or (isinstance(code, int) and code > 128):  # by a signal
        return Verdict("passing", place)
    if code == _USAGE_ERROR or isinstance(cause, _BAD_INPUT) or _names(cause) & _NAMED_BAD_INPUT:
        return Verdict("input", place)
    return Verdict("unknown", place)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(32):  # a chain may be a circle
        if error is not None:
            yield error
            error = error.__cause__ or error.__context__


def _names(error: BaseException) -> set[str]:
    return {kind.__name__ for kind in type(error).__mro__}


def _is_passing(error: BaseException) -> bool:
    """Whether it comes from the network, from another agent, or from a lack of memory or disk."""
    if isinstance(error, OSError) and error.errno:
        return not isinstance(error, _BAD_INPUT)
    return (
        isinstance(error, ConnectionError | TimeoutError | KeyboardInterrupt)
        or bool(_names(error) & _NAMED_PASSING)
        or type(error).__module__.partition(".")[0] in _NETWORK_PACKAGES
    )


def record(error: BaseException) -> None:
    """It does nothing unless a launcher has started this process. The first verdict stands."""
    if path := os.environ.get(VERDICT_VARIABLE):
        with contextlib.suppress(OSError), Path(path).open("x") as file:
            json.dump(judge(error), file)


def read(path: Path) -> Verdict:
    with contextlib.suppress(OSError, ValueError):
        return Verdict(*json.loads(path.read_text()))
    return Verdict()
