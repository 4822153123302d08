"""Making Ctrl-C exit the `actc` command at once, during phases that have nothing to clean up.

Inside an import or a compiler, KeyboardInterrupt prints pages of traceback, or is swallowed. This
module is imported before torch is, and does nothing to a program that merely uses the library.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator


def _exit_now(number: int, frame: object) -> None:
    os._exit(128 + number)


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # while Python looks for the module
        return sys.orig_argv[-len(sys.argv)] == __name__.partition(".")[0]
    return bool(sys.argv) and os.path.basename(sys.argv[0]) in ("actc", "actc.exe")  # noqa: PTH119


def _replace_handler(old: object, new: "signal._HANDLER") -> None:
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and signal.getsignal(signal.SIGINT) is old:
        signal.signal(signal.SIGINT, new)


@contextlib.contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """Within this context, Ctrl-C exits the process instead of raising KeyboardInterrupt."""
    _replace_handler(signal.default_int_handler, _exit_now)
    try:
        yield
    finally:
        restore_default_handler()


def restore_default_handler() -> None:
    """Make Ctrl-C raise KeyboardInterrupt again, unless other code has set its own handler."""
    _replace_handler(_exit_now, signal.default_int_handler)


if _is_the_command():
    _replace_handler(signal.default_int_handler, _exit_now)
