"""What the first host prints for the others."""

import re

from tests.commands import read_until


def line_to_paste(first):
    """`env` stands in for the shell that would set the line's variable."""
    printed = read_until(first, "Waiting for 1 more host")
    line = re.search(r"  ((ACTC_SECRET=\w+ )?actc .*)", printed)[1]
    return line if line.startswith("actc") else f"env {line}"
