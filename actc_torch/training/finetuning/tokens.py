"""The tokenized data, in a cache on this host's disk, from which batches are read on demand."""

import contextlib
import hashlib
import json
import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from ..._utils.cache import cache_folder
from ..._utils.hashing import fingerprint
from ..order import Order
from ..sources import Reading, files_under, find_sources
from .chats import STOP
from .pretrained import quietly, transformers
from .tokenizing import Contexts, Tokenizing

IGNORED = -100  # the target that cross_entropy skips
_VERSION = 2  # a cache of another version is made again
_REPORT_SECONDS = 10
USUAL_LENGTH = 1024  # tokens; longer examples make smaller batches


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
        self, path: Path, reading: Reading, tokenizer: Any, stops: list[int], contexts: Contexts
    ) -> None:
        self._stops = stops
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
        stats = [(str(file), file.stat()) for file in files_under(path)]
        stamp = [(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats]
        folder = place / fingerprint([_VERSION, stamp])
        with _explaining_disk_errors(place):
            place.mkdir(0o700, parents=True, exist_ok=True)
            with FileLock(place / "lock"):  # the agents of a host wait for the first
                if (summary := _read_summary(folder)) is None:
                    for stale in filter(Path.is_dir, place.iterdir()):
                        shutil.rmtree(stale, ignore_errors=True)
                    summary = _write(folder, path, reading, Tokenizing(tokenizer, stops, contexts))
                _check_enough(summary, path)
                self._tokens = np.memmap(folder / "tokens", np.int32, "r")
                self._starts = np.memmap(folder / "starts", np.int64, "r")
        self.summary, self.order = summary, Order(summary.examples, summary.set_aside)

    def batch(self, indices: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Inputs and targets. Padding comes last, where a causal model's other tokens ignore it."""
        rows = [self._tokens[self._starts[k] : self._starts[k + 1]] for k in indices]
        stored = torch.nn.utils.rnn.pad_sequence(
            [torch.from_numpy(row.astype(np.int64)) for row in rows], True, ~0
        )
        targets = stored[:, 1:].masked_fill(stored[:, 1:] < 0, IGNORED)
        if self.summary.has_chats:
            targets[targets >= STOP] = self._stops[0]
        return _inputs(stored[:, :-1]), targets

    def batches(self, indices: Sequence[int], size: int) -> list[tuple[Tensor, Tensor]]:
        """Batches of `size` examples, or of fewer where examples are long."""
        groups, longest = list[list[int]](), 0
        for index in indices:
            length = int(self._starts[index + 1] - self._starts[index]) - 1
            longest, count = max(longest, length), len(groups[-1]) + 1 if groups else size + 1
            if count > size or count * longest > size * USUAL_LENGTH:
                groups.append([])
                longest = length
            groups[-1].append(index)
        return [self.batch(group) for group in groups]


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
def _write(folder: Path, path: Path, reading: Reading, tokenizing: Tokenizing) -> _Summary:
    sources, digest = find_sources(path, reading), hashlib.sha256()
    summary, reported = _Summary(), time.monotonic()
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
