"""Choosing the columns of a table to train on: one of texts or chats, or a prompt and an answer."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .cells import is_empty, normal, truth
from .messages import holds_messages
from .tables import TableError

CHATS = ("messages", "conversations", "conversation", "chat")
_TEXTS = ("text", "content", "body", "document")
_PROMPTS = ("prompt", "instruction", "question", "input")
_REPLIES = ("completion", "response", "output", "answer", "generation")
_CHOSEN = ("chosen", "chosen_response")
_ANSWERS = (*_REPLIES, *_CHOSEN, "solution", "corrected", "revision")
_DETAILS = ("input", "context", "article", "choices")  # of a prompt, as in Alpaca and Dolly
#: The other columns that mean something beside a chat or a pair, by what they mean.
_FIELDS = {
    "system": ("system", "system_prompt"),
    "history": ("history",),
    "tools": ("tools", "functions"),
    "reasoning": ("reasoning_content", "reasoning", "thinking"),
    "reply": (*_CHOSEN, *_REPLIES),
    "rejected": ("rejected", "rejected_response"),
    "label": ("kto_tag", "label"),
    "train": ("train",),
    "options": ("chat_template_kwargs",),
    "media": ("images", "image", "videos", "video", "audios", "audio"),
}
#: Formats that hold no answer to learn, by a column that tells them.
_REFUSED = {
    "completions": "labelled steps for a reward model. Join the right steps into one answer",
    "segments": "labelled segments. Save them as chats, or join them into one text",
    "input_ids": "another program's tokens. Save the texts that they were made from",
}
_NUMBER = re.compile(r"[-+\d\s.,:/%eET]*")  # or a date


class Columns(NamedTuple):
    """The column that is learnt. If it holds answers, the others are what they answer."""

    main: str
    prompt: tuple[str, ...] = ()
    fields: Mapping[str, tuple[str, ...]] = _FIELDS

    def __str__(self) -> str:
        return ",".join([*self.prompt, self.main])

    def around(self, row: dict[str, Any]) -> dict[str, str]:
        """The row's other columns that are filled, by what they mean."""
        used = (self.main, *self.prompt)
        filled = {normal(k): k for k, value in row.items() if k not in used and not is_empty(value)}
        return {
            kind: filled[name]
            for kind, names in self.fields.items()
            for name in reversed(names)
            if name in filled
        }


def is_header(cells: Iterable[str], stated: str | None) -> bool:
    names = set(map(normal, cells))
    if stated:
        return normal(stated) in names or names >= set(map(normal, stated.split(",")))
    is_pair = names & set(_PROMPTS) and names & set(_ANSWERS)
    return bool(names & {*_TEXTS, *CHATS} or is_pair or names >= {"chosen", "rejected"})


def choose_columns(
    path: Path, rows: Sequence[dict[str, Any]], stated: str | None, has_header: bool
) -> Columns:
    """Choose from a table's first `rows`. If it `has_header`, the names may really be data."""
    columns = _choose_main(path, rows, stated, has_header)
    fields = {kind: names for kind, names in _FIELDS.items() if kind != "media" or not stated}
    labels = [value for row in rows for name, value in row.items() if normal(name) == "label"]
    if any(truth(label) is None and not is_empty(label) for label in labels):  # they name classes
        fields["label"] = ("kto_tag",)
    return columns._replace(fields=fields)


def _choose_main(
    path: Path, rows: Sequence[dict[str, Any]], stated: str | None, has_header: bool
) -> Columns:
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
    choices = _usual_choices(path, names, rows[0])
    filled = [c for c in choices if not all(is_empty(row.get(c.main)) for row in rows)]
    choices = filled or choices
    for name in names if not choices else ():
        if normal(name) in _REFUSED:
            raise ValueError(f"{path} has the column {name!r}, with {_REFUSED[normal(name)]}.")
    is_structured = any(isinstance(v, list | dict) for row in rows for v in row.values())
    lacks_answers = is_structured and set(map(normal, names)) & set(_PROMPTS)
    if not choices and not lacks_answers and not (has_header and _may_be_data(names)):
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


def _usual_choices(path: Path, names: list[str], first: dict[str, Any]) -> list[Columns]:
    def present(usual: Iterable[str]) -> list[str]:
        return [name for each in usual if (name := _named(path, names, each))]

    prompts = present(_PROMPTS)
    prompt = tuple(dict.fromkeys([prompts[0], *present(_DETAILS)])) if prompts else ()
    chats = [Columns(name) for name in present(CHATS)]
    if (chosen := present(_CHOSEN)) and present(_FIELDS["rejected"]):
        prompt = tuple(present(CHATS)[:1]) or prompt  # a chat beside it is its prompt
        return [
            Columns(name, prompt) for name in chosen if prompt or holds_messages(first.get(name))
        ]
    pairs = [Columns(name, prompt) for name in present(_ANSWERS)] if prompt else []
    return [Columns(name) for name in present(_TEXTS)] + chats + pairs


def _may_be_data(header: list[str]) -> bool:
    """A header is evident only if it has a word above a column of numbers."""
    return len(header) == 1 or any(name.strip() and _NUMBER.fullmatch(name) for name in header)


def _is_words(value: Any) -> bool:
    return isinstance(value, str) and not _NUMBER.fullmatch(value)
