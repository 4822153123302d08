"""Turning a table's rows into what a language model learns from: texts and chats."""

import ast
import contextlib
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .columns import CHATS, Columns, choose_columns, is_empty, normal
from .tables import Row, TableError

_SAMPLE = 100  # rows, from which the column is chosen
_ROLES = {
    **{role: role for role in ("system", "developer", "user", "assistant", "tool")},
    **{"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"},
    **{"function": "tool", "observation": "tool"},
}
_LIST_OF_MESSAGES = re.compile(r"""\s*\[\s*\{\s*["'](role|content|from|value)["']\s*:""")


class Chat(NamedTuple):
    """A conversation, in the form that a chat template of Transformers takes."""

    place: str
    messages: list[dict[str, Any]]
    answers: list[int]  # the indices of the messages that are learnt
    tools: Any = None


def read_records(
    path: Path, rows: Iterable[Row], column: str | None, has_header: bool
) -> Iterator[str | Chat]:
    """Empty rows are skipped. Any other row that is no text or chat raises TableError."""
    rows = (row for row in rows if not is_empty(row.value))
    sample = list(itertools.islice(rows, _SAMPLE))
    if len(sample) == 1:
        sample = _unwrapped(sample[0])
    named = [row.value for row in sample[:_SAMPLE] if isinstance(row.value, dict)]
    columns = choose_columns(path, named, column, has_header) if named else None
    for row in itertools.chain(sample, rows):
        if record := _record(row, columns):
            yield record


def _unwrapped(row: Row) -> list[Row]:
    """The records of a file that is one object around them, as in {"data": [...]}."""
    fields = row.value.items() if isinstance(row.value, dict) else ()
    lists = [value for name, value in fields if normal(name) in ("data", "rows", "records")]
    if len(lists) != 1 or not isinstance(lists[0], list):
        return [row]
    return [Row(f"{row.place}, record {k}", value) for k, value in enumerate(lists[0], 1)]


def _record(row: Row, columns: Columns | None) -> str | Chat | None:
    place, value = row
    if isinstance(value, list) and value:
        return _chat(place, value)
    if not isinstance(value, dict):
        return None if is_empty(value) else _text(place, value, "The record", only_strings=True)
    if columns is None or columns.main not in value:
        lacking = f"no {columns.main!r}" if columns else "named fields"
        raise TableError(f"{place} has {lacking}, unlike the records before it. Mend or remove it.")
    main, tools = value[columns.main], _parsed(value.get("tools"))
    tools = tools if isinstance(tools, list) and tools else None
    if columns.prompt:
        return _pair(place, value, columns, tools)
    if is_empty(main):
        return None
    if isinstance(main, list) or normal(columns.main) in CHATS or _holds_messages(main):
        return _chat(place, _parsed(main), tools=tools)
    return _text(place, main, f"The column {columns.main!r}")


def _holds_messages(value: Any) -> bool:
    is_like = isinstance(value, str) and _LIST_OF_MESSAGES.match(value)
    return isinstance(_parsed(value) if is_like else value, list)


def _parsed(value: Any) -> Any:
    """A CSV file holds a list as JSON, or as Python's `repr` if pandas wrote it."""
    for parse in (json.loads, ast.literal_eval) if isinstance(value, str) else ():
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return parse(value.strip())
    return value


def _text(place: str, value: Any, what: str, only_strings: bool = False) -> str:
    """The same characters, whichever format held them."""
    if is_empty(value):
        return ""
    if isinstance(value, bytes):
        value = value.decode(errors="surrogateescape")
    if not isinstance(value, str if only_strings else str | int | float):
        raise TableError(
            f"{place}: {what} holds {value!r:.60}, which is no text. Mend or remove it."
        )
    text = str(value).replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise TableError(
            f"{place}: {what} holds {text[error.start]!a}, which is half a character. Remove it."
        ) from None
    return text


def _pair(place: str, row: dict[str, Any], columns: Columns, tools: Any) -> Chat | None:
    def messages(role: str, *names: str) -> list[Any]:
        if _holds_messages(row.get(names[0])):
            return _parsed(row[names[0]])
        texts = [_text(place, row.get(name), f"The column {name!r}") for name in names]
        return [{"role": role, "content": "\n\n".join(filter(None, texts))}] * any(texts)

    prompt, answer = messages("user", *columns.prompt), messages("assistant", columns.main)
    if not prompt and not answer:
        return None
    if not prompt:
        raise TableError(f"{place} has an answer, but no {columns.prompt[0]!r}. Mend or remove it.")
    prompt = (messages("system", columns.system) if columns.system else []) + prompt
    return _chat(place, prompt + answer, len(prompt), tools)


def _chat(place: str, listed: Any, first_answer: int = 1, tools: Any = None) -> Chat:
    if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
        raise TableError(
            f"{place} holds {listed!r:.60}, which is no text and no list of messages such as "
            '[{"role": "user", "content": "Hello"}]. Mend or remove it.'
        )
    messages = [_message(f"{place}, message {k}", each) for k, each in enumerate(listed, 1)]
    answers = [
        k
        for k, message in enumerate(messages)
        if message.pop("weight", 1) != 0  # OpenAI's mark of an answer that is not learnt
        and k >= first_answer
        and message["role"] == "assistant"
        and (message.get("content") or message.get("tool_calls"))
    ]
    return Chat(place, messages, answers, tools)


def _message(place: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Parquet gives every message the fields of all, with None for those that it lacked."""
    message = {name: value for name, value in fields.items() if value is not None}
    role, content = message.pop("from", None), message.pop("value", None)
    role, content = message.get("role", role), message.get("content", content)
    if (known := _ROLES.get(normal(str(role)))) is None:
        raise TableError(f"{place} has the role {role!r}. Use system, user, assistant or tool.")
    if content is None and not message.get("tool_calls"):
        raise TableError(f'{place} has no "content". Mend or remove it.')
    if isinstance(content, list) and all(_is_text_part(part) for part in content):
        content = "".join(part["text"] for part in content)
    text = {} if content is None else {"content": _text(place, content, "The message")}
    return message | text | {"role": known}


def _is_text_part(part: Any) -> bool:
    return isinstance(part, dict) and isinstance(part.get("text"), str)
