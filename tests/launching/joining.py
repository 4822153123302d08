"""What the first host prints for the others."""

import re

from tests.commands import (
    read_until,
)


def line_to_paste(first):
    return re.search(r"  (actc .*)", read_until(first, "Waiting for 1 more host"))[1]
