"""Cutting texts and chats into training examples, as a stream that holds little in memory."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..records import Chat
from ..sources import Source
from ..text_files import as_utf8
from . import chats
from .pretrained import opening_tokens

_PIECE, _BATCH = 2**15, 2**19  # characters in one text for the tokenizer, and in one call
# Tokenizers end a token at such places anyway, so a cut there changes nothing.
_LAST_BREAK = re.compile(r".*\S\n(?=\S)|.*\S(?= \S)", re.S)

Piece = tuple[str, bool]  # of a text, and whether it is the last


class Contexts(NamedTuple):
    """The most tokens that the model reads of one example."""

    text: int
    chat: int


class Tokenizing:
    """Makes examples of at most a context and one token. A token that is not learnt is inverted.

    Texts are joined with the end token between them, and cut into windows that share one token.
    A chat is an example of its own.
    """

    def __init__(self, tokenizer: Any, contexts: Contexts) -> None:
        self._tokenizer, self._contexts = tokenizer, contexts
        self._opening = opening_tokens(tokenizer)
        self._closing = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
        self.has_chats = False
        self._remarks: dict[str, tuple[int, str]] = {}

    @property
    def remarks(self) -> list[str]:
        return [
            f"{n} chat(s) {what}. The first is {at}." for what, (n, at) in self._remarks.items()
        ]

    def examples(self, sources: Iterable[Source]) -> Iterator[np.ndarray]:
        stream, is_start, context = list[int](), True, self._contexts.text
        for batch in _batches(itertools.chain.from_iterable(map(_contents, sources))):
            pieces = [each for each in batch if not isinstance(each, Chat)]
            texts = [text for text, _ in pieces]
            encoded = self._tokenizer(texts, add_special_tokens=False)["input_ids"] if texts else []
            for tokens, (_, is_last) in zip(encoded, pieces, strict=True):
                stream += self._opening * is_start + tokens + self._closing * is_last
                is_start = is_last
            whole = max(len(stream) - 1, 0) // context * context
            for start in range(0, whole, context):
                yield np.array(stream[start : start + context + 1], np.int32)
            del stream[:whole]
            for chat in batch:
                yield from self._of_chat(chat) if isinstance(chat, Chat) else ()
        if len(stream) > 1:
            yield np.array(stream, np.int32)

    def _of_chat(self, chat: Chat) -> Iterator[np.ndarray]:
        self.has_chats, context = True, self._contexts.chat
        chats.give_template(self._tokenizer)
        if not chat.answers:
            self._note("have no answer, and are left out", chat)
        for tokens, marks in chats.mark_answers(self._tokenizer, chat):
            if not any(marks[1 : context + 1]):
                self._note(f"have no answer within --context {context}, and are left out", chat)
                continue
            if len(tokens) > context + 1:
                self._note(f"are longer than --context {context}, and lose their end", chat)
            kept = np.array(tokens[: context + 1], np.int32)
            yield np.where(marks[: context + 1], kept, ~kept)

    def _note(self, what: str, chat: Chat) -> None:
        count, first = self._remarks.get(what, (0, chat.place))
        self._remarks[what] = count + 1, first


def _contents(source: Source) -> Iterator[Piece | Chat]:
    if source.format == "text":
        yield from _pieces(block.decode() for block in as_utf8(source.path, source.encoding))
        return
    for record in source.records():
        yield from [record] if isinstance(record, Chat) else _pieces([record])


def _pieces(blocks: Iterable[str]) -> Iterator[Piece]:
    """One text, cut at the same places however it arrives."""
    text = ""
    for block in blocks:
        text, start = text + block, 0
        while len(text) - start > _PIECE:
            found = _LAST_BREAK.match(text, start, start + _PIECE)
            stop = found.end() if found else start + _PIECE
            yield text[start:stop], False
            start = stop
        text = text[start:]
    yield text, True


def _batches(contents: Iterable[Piece | Chat]) -> Iterator[list[Piece | Chat]]:
    batch, size = [], 0
    for each in contents:
        batch.append(each)
        size += _PIECE // 16 if isinstance(each, Chat) else len(each[0]) + 64
        if size > _BATCH:
            yield batch
            batch, size = [], 0
    yield batch
