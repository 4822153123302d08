"""Reporting an automatic choice to the user, whether or not logging is configured."""

import logging
import sys


def announce(source: str, line: str) -> None:
    """Log `line` at INFO to the logger `source`, or print it to stderr if that has no handler.

    Python hides INFO until logging is configured, and the user should see these choices.
    """
    line, logger = " ".join(line.split()), logging.getLogger(source)
    if logger.hasHandlers():
        logger.info("%s", line)
    else:
        print(line, file=sys.stderr)


def show_bytes(count: float) -> str:
    unit, size = ("GB", 1e9) if count >= 1e9 else ("MB", 1e6) if count >= 1e6 else ("kB", 1e3)
    return f"{count / size:,.{count < 10 * size:d}f} {unit}"


def show_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def printable(text: str, kept: str = "") -> str:
    """Without the control codes that a terminal would obey, but for those that are `kept`."""
    return "".join(c if c.isprintable() or c in kept else "\ufffd" for c in text)
