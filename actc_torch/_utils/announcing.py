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
