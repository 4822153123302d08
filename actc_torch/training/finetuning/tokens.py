"""Cutting texts and chats into training examples, and keeping those in a cache on this host's disk.

Both are streams that hold little in memory. Batches are read from the cache on demand.
"""

import contextlib
import functools
import hashlib
import itertools
import json
import math
import re
import shutil
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..._utils.cache import cache_folder
from ..._utils.hashing import fingerprint
from ..arrow_tables import is_hub_name
from ..messages import Chat
from ..sources import Reading, Source, Sources, files_under, find_sources
from ..splits import Order
from ..text_files import as_utf8
from .chats import STOP, ChatTokenizer
from .packing import Batch, rows_for
from .pretrained import opening_tokens, quietly, transformers

_PIECE, _BATCH = 2**15, 2**19  # characters in one text for the tokenizer, and in one call
# Tokenizers end a token at such places anyway, so a cut there changes nothing.
_LAST_BREAK = re.compile(r".*\S\n(?=\S)|.*\S(?= \S)", re.S)

Piece = tuple[str, bool]  # of a text, and whether it is the last
IGNORED = -100  # the target that cross_entropy skips
_VERSION = 2  # a cache of another version is made again
_REPORT_SECONDS = 10
USUAL_LENGTH = 1024  # tokens; longer examples make smaller batches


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


# ---- the cache


@dataclass
class _Summary:
    """What is known of the data. It is written last, so it shows that the rest is whole."""

    examples: int = 0
    set_aside: int = 0  # of those, from a validation file
    tokens: int = 0
    longest: int = 0  # example
    highest: int = 0  # token
    digest: str = ""
    has_chats: bool = False
    remarks: list[str] = field(default_factory=list)

    def count(self, example: np.ndarray, is_set_aside: bool) -> None:
        self.examples, self.set_aside = self.examples + 1, self.set_aside + is_set_aside
        self.tokens, self.longest = self.tokens + len(example), max(self.longest, len(example))
        self.highest = max(self.highest, int(_inputs(torch.from_numpy(example)).max()))


def _inputs(stored: Tensor) -> Tensor:
    return torch.where(stored < 0, ~stored, stored & ~STOP)


def describe_tokenizer(tokenizer: Any) -> str:
    """A hash that is the same for tokenizers whose tokens mean the same."""
    return fingerprint(sorted(tokenizer.get_vocab().items()))


class Tokens:
    """The examples under a path. They are tokenized once, and again when a file changes."""

    def __init__(
        self,
        path: Path,
        reading: Reading,
        tokenizer: Any,
        stops: list[int],
        contexts: Contexts,
        limit: int | None = None,
    ) -> None:
        """With a `limit`, it stops reading after so many tokens, and a hub's data set streams."""
        self._stops, is_streamed = stops, bool(limit) and is_hub_name(path)
        #: The most tokens in a row that holds several examples. With 0, none does.
        self.longest_row = 0.0
        rules = (
            tokenizer.backend_tokenizer.to_str() if tokenizer.is_fast else type(tokenizer).__name__
        )
        settings = [
            describe_tokenizer(tokenizer),
            rules,
            tokenizer.chat_template,
            contexts,
            reading,
        ]
        special = [
            tokenizer.bos_token_id,
            tokenizer.eos_token_id,
            stops,
            transformers().__version__,
        ]
        place = cache_folder() / "tokens" / fingerprint([str(path.resolve()), settings, special])
        stats = [(str(file), file.stat()) for file in ([] if is_streamed else files_under(path))]
        stamp = [(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats]
        folder = place / fingerprint([_VERSION, stamp, *filter(None, [limit])])
        with _explaining_disk_errors(place):
            place.mkdir(0o700, parents=True, exist_ok=True)
            with FileLock(place / "lock"):  # the agents of a host wait for the first
                if (summary := _read_summary(folder)) is None:
                    for stale in filter(Path.is_dir, place.iterdir()):
                        shutil.rmtree(stale, ignore_errors=True)
                    stream = Sources([Source(path, "hub", column=reading.column)])
                    sources = stream if is_streamed else find_sources(path, reading)
                    tokenizing = Tokenizing(tokenizer, stops, contexts)
                    summary = _write(folder, path, sources, tokenizing, limit or math.inf)
                _check_enough(summary, path)
                self._tokens = np.memmap(folder / "tokens", np.int32, "r")
                self._starts = np.memmap(folder / "starts", np.int64, "r")
        self.summary, self.order = summary, Order(summary.examples, summary.set_aside)

    def batch(self, indices: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Inputs and targets. Padding comes last, where a causal model's other tokens ignore it."""
        rows = [self._tokens[self._starts[k] : self._starts[k + 1]] for k in indices]
        stored = pad_sequence([torch.from_numpy(row.astype(np.int64)) for row in rows], True, ~0)
        targets = stored[:, 1:].masked_fill(stored[:, 1:] < 0, IGNORED)
        if self.summary.has_chats:
            targets[targets >= STOP] = self._stops[0]
        return _inputs(stored[:, :-1]), targets

    def _length(self, index: int) -> int:
        return int(self._starts[index + 1] - self._starts[index]) - 1

    def _packed(self, indices: Sequence[int]) -> Batch:
        lengths = [*map(self._length, indices)]
        if not self.longest_row or len(rows := rows_for(lengths, self.longest_row)) == len(indices):
            return Batch(*self.batch(indices))
        examples = [(*self.batch([k]), torch.arange(self._length(k))[None]) for k in indices]
        joined = [
            [torch.cat([examples[k][part][0] for k in row]) for row in rows] for part in range(3)
        ]
        return Batch(*map(pad_sequence, joined, [True] * 3, (0, IGNORED, 0)))

    def batches(self, indices: Sequence[int], size: int) -> list[Batch]:
        """Batches of `size` examples, or of fewer where examples are long."""
        groups, longest = list[list[int]](), 0
        for index in indices:
            length = self._length(index)
            longest, count = max(longest, length), len(groups[-1]) + 1 if groups else size + 1
            if count > size or count * longest > size * USUAL_LENGTH:
                groups.append([])
                longest = length
            groups[-1].append(index)
        return [*map(self._packed, groups)]


@contextlib.contextmanager
def _explaining_disk_errors(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.filename and not str(error.filename).startswith(str(cache_folder().parent)):
            raise  # it is about the user's file
        raise OSError(
            f"The tokenized data could not be kept in {place} ({error}). It takes 4 bytes a "
            "token. Free some space, or point XDG_CACHE_HOME at another disk."
        ) from None


def _read_summary(folder: Path) -> _Summary | None:
    with contextlib.suppress(OSError, ValueError, TypeError):
        summary = _Summary(**json.loads((folder / "summary.json").read_text()))
        sizes = [(folder / name).stat().st_size for name in ("tokens", "starts")]
        if sizes == [4 * summary.tokens, 8 * (summary.examples + 1)]:
            return summary
    return None


@quietly()  # a text may be longer than the model's context, since it is cut afterwards
def _write(
    folder: Path, path: Path, sources: Sources, tokenizing: Tokenizing, limit: float
) -> _Summary:
    summary, digest, reported = _Summary(), hashlib.sha256(), time.monotonic()
    folder.mkdir(exist_ok=True)
    with (folder / "tokens").open("wb") as tokens, (folder / "starts").open("wb") as starts:
        starts.write(bytes(8))
        for files in (sources.training, sources.held_out):
            for example in tokenizing.examples(files):
                summary.count(example, is_set_aside=files is sources.held_out)
                tokens.write(data := example.tobytes())
                starts.write(summary.tokens.to_bytes(8, sys.byteorder))
                digest.update(data)
                if time.monotonic() - reported > _REPORT_SECONDS:
                    print(f"Tokenizing {path}: {summary.tokens:,} tokens so far", file=sys.stderr)
                    reported = time.monotonic()
                if summary.tokens >= limit and files is sources.training:
                    sources.remarks.append(
                        f"The run needs only the first {summary.tokens:,} tokens of {path}, and "
                        "leaves the rest unread. If it is sorted by topic, shuffle it."
                    )
                    break
    summary.digest, summary.has_chats = digest.hexdigest()[:16], tokenizing.has_chats
    summary.remarks = sources.remarks + tokenizing.remarks
    (folder / "summary.json").write_text(json.dumps(asdict(summary)))
    return summary


def _check_enough(summary: _Summary, path: Path) -> None:
    if summary.examples < 2 or summary.examples == summary.set_aside:
        fix = "Give more chats." if summary.has_chats else "Give more text, or a shorter --context."
        raise ValueError(
            f"{path} gives {summary.examples - summary.set_aside} example(s), and training needs "
            f"one beside the one that is held out. {' '.join([*summary.remarks, fix])}"
        )
