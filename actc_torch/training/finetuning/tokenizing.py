"""Cutting texts and chats into training examples, as a stream that holds little in memory."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..messages import Chat
from ..sources import Source
from ..text_files import as_utf8
from .chats import ChatTokenizer
from .pretrained import opening_tokens

_PIECE, _BATCH = 2**15, 2**19  # characters in one text for the tokenizer, and in one call
# Tokenizers end a token at such places anyway, so a cut there changes nothing.
_LAST_BREAK = re.compile(r".*\S\n(?=\S)|.*\S(?= \S)", re.S)

Piece = tuple[str, bool]  # of a text, and whether it is the last


class Contexts(NamedTuple):
    """The most tokens that the model reads of one example."""

    text: int
    chat: int
    is_chosen: bool = True  # by the user, who thereby leaves out the answers that do not fit


class Tokenizing:
    """Makes examples of at most a context and one token. A token that is not learnt is inverted.

    Texts are joined with the end token between them, and cut into windows that share one token.
    Each window begins as a prompt does. A chat is an example of its own, or several if its template
    rewrites earlier turns.
    """

    def __init__(self, tokenizer: Any, stops: list[int], contexts: Contexts) -> None:
        self._tokenizer, self._stops, self._contexts = tokenizer, stops, contexts
        self._opening = opening_tokens(tokenizer)
        self._closing = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
        self.has_chats = False
        self._remarks: dict[str, tuple[int, str]] = {}

    @functools.cached_property
    def _chats(self) -> ChatTokenizer:
        self.has_chats = True
        return ChatTokenizer(self._tokenizer, self._stops)

    @property
    def remarks(self) -> list[str]:
        return [
            f"{n} chat(s) {what}. The first is {at}." for what, (n, at) in self._remarks.items()
        ]

    def examples(self, sources: Iterable[Source]) -> Iterator[np.ndarray]:
        stream, is_start = list[int](), True
        for batch in _batches(itertools.chain.from_iterable(map(_contents, sources))):
            pieces = [each for each in batch if not isinstance(each, Chat)]
            texts = [text for text, _ in pieces]
            encoded = self._tokenizer(texts, add_special_tokens=False)["input_ids"] if texts else []
            for tokens, (_, is_last) in zip(encoded, pieces, strict=True):
                # A text that was rendered by a template has these tokens already.
                stream += self._opening * (is_start and tokens[:1] != self._opening) + tokens
                stream += self._closing * (is_last and tokens[-1:] != self._closing)
                is_start = is_last
            yield from self._windows(stream, self._contexts.text)
            for chat in batch:
                yield from self._of_chat(chat) if isinstance(chat, Chat) else ()
        yield from self._windows(stream, 1)

    def _windows(self, stream: list[int], shortest: int) -> Iterator[np.ndarray]:
        """Take windows off `stream` while it has `shortest` tokens to learn."""
        start, context = 0, self._contexts.text
        while len(stream) - start > shortest:
            is_opened = stream[start : start + len(self._opening)] == self._opening or context < 2
            head = [stream[start]] if is_opened else [*self._opening, ~stream[start]]
            rest = stream[start + 1 : start + 2 + context - len(head)]
            yield np.array(head + rest, np.int32)
            start += len(rest)
        del stream[:start]

    def _of_chat(self, chat: Chat) -> Iterator[np.ndarray]:
        example, context, is_cut = list[int](), self._contexts.chat, False
        for answer in self._chats.answers(chat, context):
            if answer is None:
                is_cut = True
            elif example and (longer := self._chats.join(example, answer)):
                example = longer
            else:
                yield from [np.array(example, np.int32)] if example else ()
                example = [~token for token in answer.prompt] + answer.tokens
        if is_cut and not self._contexts.is_chosen:
            raise ValueError(
                f"{chat.place} is longer than the {context:,} tokens that the model reads. Shorten "
                f"it, or give --context {context} to leave out every answer that does not fit."
            )
        if is_cut:
            self._note(f"have answers beyond --context {context}, which are left out", chat)
        elif not chat.answers:
            self._note("have no answer to learn, and are left out", chat)
        yield from [np.array(example, np.int32)] if example else ()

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
