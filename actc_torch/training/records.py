"""Turning a table's rows into what a language model learns from: texts and chats."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .messages import Chat, Message, fit_calls, holds_messages, read_messages, read_tools
from .tables import LONGEST_RECORD, Row, TableError, is_empty, normal, parsed, text_of, truth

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
_SAMPLE = 100  # rows, from which the column is chosen
_SETTINGS = ("on", "off", "true", "false", "0", "1")  # that a column "reasoning" may hold instead


# ---- the columns to train on: one of texts or chats, or a prompt and an answer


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


# ---- the records in those columns


def read_records(
    path: Path, rows: Iterable[Row], column: str | None, has_header: bool
) -> Iterator[str | Chat]:
    """Empty rows are skipped. Any other row that is no text or chat raises ValueError."""
    rows, sample, size = (row for row in rows if not is_empty(row.value)), [], 0
    for row in rows:
        sample.append(row)
        if (size := size + len(str(row.value))) > LONGEST_RECORD or len(sample) == _SAMPLE:
            break
    named = [row.value for row in sample if isinstance(row.value, dict)]
    columns = choose_columns(path, named, column, has_header) if named else None
    for row in itertools.chain(sample, rows):
        if record := _record(row, columns):
            yield record


def _record(row: Row, columns: Columns | None) -> str | Chat | None:
    place, value = row
    if isinstance(value, list) and value:
        return _Fields(place, {"": value}, Columns("", (), {})).chat()
    if not isinstance(value, dict):
        return None if is_empty(value) else text_of(place, value, "The record", only_strings=True)
    if columns is None or columns.main not in value:
        lacking = f"no {columns.main!r}" if columns else "named fields"
        raise TableError(f"{place} has {lacking}, unlike the records before it. Mend or remove it.")
    main = value[columns.main]
    if is_empty(main) and not columns.prompt:
        return None
    if columns.prompt or normal(columns.main) in CHATS or holds_messages(main):
        return _Fields(place, value, columns).chat()
    return text_of(place, main, f"The column {columns.main!r}")


class _Fields:
    """The fields of a row that holds a chat, or a prompt with its answer."""

    def __init__(self, place: str, row: dict[str, Any], columns: Columns) -> None:
        self._place, self._row, self._columns = place, row, columns
        self._named = columns.around(row)

    def chat(self) -> Chat | None:
        place = self._place
        if name := self._named.get("media"):
            raise ValueError(
                f"{place} has {name!r}, and only text can be trained on. Remove that column if "
                "the chats make sense without it, or name the columns to use with --column."
            )
        prompt, rest = self._prompt_and_rest()
        if not prompt and not rest:
            return None
        messages = prompt + rest
        if "reasoning" in self._named and rest and rest[-1]["role"] == "assistant":
            thought = self._text(self._named["reasoning"])
            if normal(thought) not in _SETTINGS:
                rest[-1].setdefault("reasoning_content", thought)
        history = self._history()
        start = 1 if messages[0]["role"] in ("system", "developer") else 0
        system = [] if start else self._messages("system", self._named.get("system"))
        learnt = self._learnt(history, rest)
        messages = system + messages[:start] + history + messages[start:]
        answers = [
            k
            for k, each in enumerate(messages)
            if each.pop("is_learnt") and k and id(each) in learnt
            and (each["content"] or each.keys() & {"tool_calls", "reasoning_content"})
        ]  # fmt: skip
        fit_calls(messages, tools := read_tools(place, self._value("tools")))
        if not isinstance(options := parsed(self._value("options")), dict | None):
            raise ValueError(f"{place}: {self._named['options']!r} is no JSON object. Mend it.")
        return Chat(place, messages, answers, tools, options)

    def _prompt_and_rest(self) -> tuple[list[Message], list[Message]]:
        main, names = self._columns.main, self._columns.prompt
        if not names:
            chat = read_messages(self._place, parsed(self._row[main]))
            is_open = chat and chat[-1]["role"] != "assistant" and "reply" in self._named
            return (
                (chat, self._messages("assistant", self._named["reply"])) if is_open else ([], chat)
            )
        prompt, rest = self._messages("user", *names), self._messages("assistant", main)
        may_be_whole = rest and rest[0]["role"] not in ("assistant", "tool")
        if may_be_whole and (not prompt or prompt[-1] in rest or "rejected" in self._named):
            return [], rest  # it repeats the prompt
        if rest and not prompt:
            raise TableError(
                f"{self._place} has an answer, but no {names[0]!r}. Mend or remove it."
            )
        return prompt, rest

    def _learnt(self, history: list[Message], rest: list[Message]) -> set[int]:
        """Data that judges an answer says nothing of the turns before that answer."""
        verdicts = {kind: self._verdict(kind) for kind in ("label", "train") if kind in self._named}
        last = max((k for k, each in enumerate(rest) if each["role"] == "assistant"), default=0)
        if False in verdicts.values():
            return set()
        if "rejected" in self._named:
            other = self._messages("assistant", self._named["rejected"])
            pairs = [[str(each) for each in messages] for messages in (rest, other)]
            shared = len(os.path.commonprefix(pairs))  # noqa: RUF071
            is_whole = bool(rest and other) and rest[0]["role"] == other[0]["role"]
            return set(map(id, rest[min(shared, last) if is_whole else last :]))
        if "label" in verdicts:
            is_answer = bool(rest) and rest[0]["role"] == "assistant"
            return set(map(id, rest[0 if is_answer else last :]))
        return set(map(id, history + rest))

    def _verdict(self, kind: str) -> bool:
        if (verdict := truth(value := self._value(kind))) is None:
            raise ValueError(
                f"{self._place} has the {self._named[kind]!r} {value!r:.40}, where true or false "
                "says whether the answer is learnt. Mend it, or remove that column."
            )
        return verdict

    def _history(self) -> list[Message]:
        """LLaMA-Factory lists the earlier turns as pairs of a question and its answer."""
        turns = parsed(self._value("history")) or []
        if isinstance(turns, list) and all(
            isinstance(t, list | tuple) and len(t) == 2 for t in turns
        ):
            roles = itertools.cycle(["user", "assistant"])
            turns = [{"role": next(roles), "content": text} for turn in turns for text in turn]
        return read_messages(f"{self._place}, its history", turns)

    def _value(self, kind: str) -> Any:
        return self._row[self._named[kind]] if kind in self._named else None

    def _text(self, name: str) -> str:
        value, what = self._row.get(name), f"The column {name!r}"
        is_list = normal(name) == "choices" and isinstance(parsed(value), list)
        lines = parsed(value) if is_list else [value]
        return "\n".join(text_of(self._place, line, what) for line in lines)

    def _messages(self, role: str, first: str | None, *details: str) -> list[Message]:
        if first is None:
            return []
        if holds_messages(value := self._row.get(first)):
            value = parsed(value)
            return read_messages(self._place, [value] if isinstance(value, dict) else value)
        text = "\n\n".join(filter(None, map(self._text, [first, *details])))
        return read_messages(self._place, [{"role": role, "content": text}] * bool(text))
