"""Choosing the columns of a table to train on: one of texts or chats, or a prompt and an answer."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .tables import TableError

CHATS = ("messages", "conversations", "conversation", "chat")
_TEXTS = ("text", "content", "body", "document")
_PROMPTS = ("prompt", "instruction", "question", "input")
_ANSWERS = ("completion", "response", "output", "answer")
_DETAILS = ("input", "context")  # of a prompt, as in the Alpaca and Dolly data sets
_NUMBER = re.compile(r"[-+\d\s.,:/%eET]*")  # or a date


class Columns(NamedTuple):
    """The column that is learnt. If it holds answers, the others are what they answer."""

    main: str
    prompt: tuple[str, ...] = ()
    system: str | None = None

    def __str__(self) -> str:
        return ",".join([*self.prompt, self.main])


def normal(name: str) -> str:
    return name.strip().casefold()


def is_header(cells: Iterable[str], stated: str | None) -> bool:
    names = set(map(normal, cells))
    if stated:
        return normal(stated) in names or names >= set(map(normal, stated.split(",")))
    return bool(names & {*_TEXTS, *CHATS} or (names & set(_PROMPTS) and names & set(_ANSWERS)))


def is_empty(value: Any) -> bool:
    """pandas writes a missing value as NaN, which differs from itself."""
    return (
        not value.strip() if isinstance(value, str) else value in (None, [], {}) or value != value
    )


def choose_columns(
    path: Path, rows: Sequence[dict[str, Any]], stated: str | None, has_header: bool
) -> Columns:
    """Choose from a table's first `rows`. If it `has_header`, the names may really be data."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    shown = ", ".join(repr(name.strip()[:30]) for name in names[:12]) + ", ..." * (len(names) > 12)
    if stated:
        wanted = [stated] if normal(stated) in map(normal, names) else stated.split(",")
        found = [_named(path, names, name) for name in wanted]
        if None in found:
            raise TableError(
                f"{path} has no column {wanted[found.index(None)]!r}. Give --column one of {shown}."
            )
        *prompt, main = (name for name in found if name is not None)
        return Columns(main, tuple(prompt))
    choices = _usual_choices(path, names)
    filled = [c for c in choices if not all(is_empty(row.get(c.main)) for row in rows)]
    choices = filled or choices
    if not choices and not (has_header and _may_be_data(names)):
        choices = [Columns(name) for name in names if any(_is_words(r.get(name)) for r in rows)]
    if len(choices) == 1:
        return choices[0]
    options = " or ".join(f"--column {each}" for each in choices[:3]) or "--column NAME"
    header = " The first line must name the columns." * has_header
    raise TableError(
        f"It is unclear which column of {path} to train on: it has {shown}. Give {options}, or "
        f"--column PROMPT,ANSWER for a pair.{header} To train on the file as it is, give "
        "--format text."
    )


def _named(path: Path, names: list[str], wanted: str) -> str | None:
    found = [name for name in names if normal(name) == normal(wanted)]
    if len(found) > 1:
        raise TableError(f"{path} has {len(found)} columns named {wanted!r}. Rename all but one.")
    return found[0] if found else None


def _usual_choices(path: Path, names: list[str]) -> list[Columns]:
    def present(usual: Iterable[str]) -> list[str]:
        return [name for each in usual if (name := _named(path, names, each))]

    choices = [Columns(name) for name in present(_TEXTS + CHATS)]
    if prompts := present(_PROMPTS):
        prompt = tuple(dict.fromkeys([prompts[0], *present(_DETAILS)]))
        system = next(iter(present(["system", "system_prompt"])), None)
        choices += [Columns(name, prompt, system) for name in present(_ANSWERS)]
    return choices


def _may_be_data(header: list[str]) -> bool:
    """A header is evident only if it has a word above a column of numbers."""
    return len(header) == 1 or any(name.strip() and _NUMBER.fullmatch(name) for name in header)


def _is_words(value: Any) -> bool:
    return isinstance(value, str) and not _NUMBER.fullmatch(value)
