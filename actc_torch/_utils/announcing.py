"""Telling the user what was chosen for them."""

import logging
import sys


def announce(source: str, line: str) -> None:
    """Python hides INFO until logging is set up, and these choices should be seen."""
    line, logger = " ".join(line.split()), logging.getLogger(source)
    if logger.hasHandlers():
        logger.info("%s", line)
    else:
        print(line, file=sys.stderr)
