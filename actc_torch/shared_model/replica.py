"""A newcomer's copy of the shared model, which it brings up to date fragment by fragment."""

import contextlib
import functools
from collections.abc import Iterable, Sequence

from torch import Tensor

from ..compression import Compressor, make_compressor
from ..compression.compact_eden import compact
from .fetching import Item, Reader
from .fragments import Fragment
from .history import version_of
from .messages import Codec, NotFiniteError
from .storage import HostCopy


class Replica:
    """The values, and the version of each fragment. A version of None asks for the values anew."""

    def __init__(self, shared: HostCopy, given: Compressor) -> None:
        self.shared = shared
        self.versions: dict[Fragment, int | None] = {}
        known = map(compact, (make_compressor("eden:1"), make_compressor("eden:2"), given))
        self._compressors = {each.spec: each for each in known}
        #: Whether the tensors that rounds do not exchange have been compared in full.
        self.has_the_rest = False
        #: The seconds for which the members may be kept waiting for the last moves.
        self.patience = 3.0

    def track(self, fragments: Iterable[Fragment]) -> None:
        self.versions = {fragment: version_of(self.shared.read(fragment)) for fragment in fragments}

    def items(self, lack: Sequence[int]) -> list[Item]:
        """What to fetch, given the bytes that each fragment lacks."""
        return [
            Item([index, version], lack[index], functools.partial(self._take, fragment))
            for index, (fragment, version) in enumerate(self.versions.items())
            if lack[index]
        ]

    def _take(self, fragment: Fragment, reader: Reader) -> None:
        latest, moves = reader.head()
        values, is_known = self.shared.read(fragment), True
        if moves is None:
            values = reader.read(fragment.nbytes).view(values.dtype)
        else:
            sizes = [size for _, _, size in moves]
            payloads = reader.read(sum(sizes)).split(sizes)
            is_known = all(spec in self._compressors for spec, _, _ in moves)
            with contextlib.suppress(NotFiniteError):  # the version then tells
                for (spec, seed, _), payload in zip(moves * is_known, payloads, strict=False):
                    values = self._after_move(values, spec, seed, payload)
        is_right = version_of(values) == latest
        if is_right:
            self.shared.write(fragment, values)
        self.versions[fragment] = latest if is_right else None

    def _after_move(self, values: Tensor, spec: str, seed: int, payload: Tensor) -> Tensor:
        compressor = self._compressors[spec].for_dtype(values.dtype)
        if len(payload) != compressor.nbytes(len(values)):
            raise ConnectionError("a move has the wrong length")
        return Codec(compressor, len(values), values.dtype, seed).decode(payload, values)
