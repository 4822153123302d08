"""Cheap size checks that reject a graph file with too many agents before it is parsed.

Parsing such a file in full would take minutes and gigabytes.
"""

import re

from .attributes import plain_lines
from .cells import split_rows
from .edge_lists import TooLargeError, check_size
from .tables import read_table

MAX_BYTES = 64 * 2**20

_SMALL = 2**21  # characters that are quick to parse whatever they hold
_SAMPLED_LINES = 20_000
_LINE = re.compile(r"[\r\n]+([^\r\n]{1,999})(?=[\r\n])")
_NAME = r'"[^"]*"|-?\d+(?:\.0)?(?![\d.e])'
_JSON_ENDS = (
    rf'(?i)"(?:source|target|from|to)"\s*:\s*({_NAME})'
    rf"|\[\s*({_NAME})\s*,\s*({_NAME})\s*(?:,[^,\[\]]*)?\]"
)


def check_matches(pattern: str, text: str, distinct: bool = True) -> int:
    """Count the agents in `text` by a regular expression, and raise if there are too many.

    With `distinct`, each distinct captured group counts as one agent. Otherwise each match does.
    """
    seen: set[object] = set()
    for match in re.finditer(pattern, text):
        seen.update(filter(None, match.groups()) if distinct else [match.start()])
        check_size(len(seen))
    return len(seen)


def check_json_size(text: str) -> None:
    if len(text) < _SMALL:
        return
    check_matches(r'"id"\s*:\s*("[^"]*"|\d+)(?=[^{}]*\}\s*[,\]])', text.partition('"source"')[0])
    if not check_matches(_JSON_ENDS, text) and text.count(":") + text.count("[") > _SMALL // 4:
        raise TooLargeError("It has too many entries to read in this form. Save a .npy matrix.")


def check_table_size(text: str) -> None:
    """Raise if a sample of a large table, from its start and throughout, has too many agents."""
    if len(text) < _SMALL or max(text.count("\n"), text.count("\r")) < 2 * _SAMPLED_LINES:
        return
    head = text[:4096].splitlines()[:-1]
    places = range(4096, len(text), len(text) // _SAMPLED_LINES)
    matches = (_LINE.search(text, at, at + 2048) for at in places)
    try:
        sample = "\n".join([*head, *(match[1] for match in matches if match)])
        read_table(split_rows(sample, plain_lines), True)
    except TooLargeError:
        raise
    except ValueError:  # a sample need not be a valid graph
        pass
