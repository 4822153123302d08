"""Frozen weights that the loop derives from trained ones, such as a moving average or a target.

Under DDP every rank derives the same. Under the shared model each agent derives them from its own
weights, and no round exchanges them. So a common model takes them from the first agent.
"""

import contextlib
import warnings
import zlib
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from ..cluster.copying import bytes_of
from ..parameters import naming
from ..parameters.kinds import has_plain_values, local
from .agent.communicator import ACTCCommunicator
from .agent.tracked import is_exchanged
from .first_agent import FirstAgentsValues, is_discrete
from .load_detector import sample_entries

_MOST_BYTES = 2**24  # that may travel uncompressed
_PRECISION = 0.001  # of the mean that larger ones get


class DerivedWeights:
    """Finds them among a model's frozen parameters, by a few entries of each."""

    def __init__(self, model: nn.Module | None) -> None:
        self._model, self._has_warned = model, False
        self._at_first = _checksums(self._frozen())

    def _frozen(self) -> dict[str, Tensor]:
        named = naming.shared_names_in(self._model).values() if self._model is not None else ()
        return {
            name: local(tensor).detach()
            for name, tensor in named
            if isinstance(tensor, nn.Parameter) and tensor.is_floating_point()
            if not (tensor.requires_grad or is_exchanged(tensor)) and has_plain_values(tensor)
            if local(tensor).numel()
        }

    def _changed(self) -> dict[str, int]:
        now = _checksums(self._frozen())
        return {name: each for name, each in now.items() if self._at_first.get(name) != each}

    def offer(self) -> dict[str, bytes | int]:
        """The first agent's, for the others' `showing`: their values, or checksums if large."""
        frozen, changed = self._frozen(), self._changed()
        if sum(frozen[name].nbytes for name in changed) > _MOST_BYTES:
            return dict(changed)
        return {name: bytes_of(frozen[name]).numpy().tobytes() for name in changed}

    @contextlib.contextmanager
    def showing(self, offered: Mapping[str, bytes | int]) -> Iterator[None]:
        frozen, own = self._frozen() if offered else {}, []
        sums = _checksums({k: frozen[k] for k in frozen if isinstance(offered.get(k), int)})
        if (apart := [k for k in sums if sums[k] != offered[k]]) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The loop changes frozen weights such as {apart[0]}, and they differ between the "
                "agents. They are too large to fetch here. Call optimizer.join() on every agent "
                "after the loop, which gives all agents their mean.",
                RuntimeWarning,
                stacklevel=2,
            )
        for name, tensor in frozen.items():
            if isinstance(data := offered.get(name), bytes) and len(data) == tensor.nbytes:
                own.append((tensor, tensor.clone()))
                tensor.copy_(torch.frombuffer(bytearray(data), dtype=tensor.dtype).view_as(tensor))
        try:
            yield
        finally:
            for tensor, values in own:
                tensor.copy_(values)

    def unify(self, agent: ACTCCommunicator) -> None:
        """Collective: from now on all agents have the same."""
        if self._model is None or all(map(is_exchanged, self._model.parameters())):
            return
        frozen, told = self._frozen(), agent.gather(self._changed(), "comparing frozen weights")
        first, *others = told.values()
        names = [k for k in sorted(first) if all(k in each for each in others)]
        apart = [frozen[k] for k in names if any(each[k] != first[k] for each in others)]
        if sum(tensor.nbytes for tensor in apart) > _MOST_BYTES:
            are_masks = agent.gather([*map(is_discrete, apart)], "comparing frozen weights")
            pairs = list(zip(apart, map(all, zip(*are_masks.values(), strict=True)), strict=True))
            apart = [tensor for tensor, is_mask in pairs if is_mask]
            if means := [tensor for tensor, is_mask in pairs if not is_mask]:
                agent.average(means, _PRECISION)
        FirstAgentsValues(agent, apart).swap()


def _checksums(tensors: Mapping[str, Tensor]) -> dict[str, int]:
    return {k: zlib.crc32(bytes_of(sample_entries(t)).numpy().data) for k, t in tensors.items()}
