"""The tensors that an agent looks after: which of them rounds exchange, and in which order."""

import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ...cluster.agreement import hyperparameters_of
from ...cluster.copying import copy_differing
from ...cluster.node.placement import Placement
from ...cluster.process_group import ProcessGroup
from ...inner.late_sums import LateSum
from ...inner.optimizer import InnerOptimizer
from ...options import Options
from ...parameters import naming
from ...parameters.buffers import transient_buffers
from ...parameters.kinds import check_apart, has_plain_values, local, plain_parts
from ...parameters.layout import Layout
from ...parameters.trainable import is_training, parameters_of


class Claim(NamedTuple):
    """What an agent tells the others of its parameters."""

    names: list[str] | None  # if the optimizer knows them and there is no model
    trained: list[bool]


_selections: "weakref.WeakSet[Selection]" = weakref.WeakSet()


def is_wrapped(tensor: Tensor) -> bool:
    """Whether some ACTC optimizer of this process has the tensor."""
    return any(id(tensor) in selection._listed for selection in _selections)


def is_exchanged(tensor: Tensor) -> bool:
    """Whether the rounds of some ACTC optimizer of this process exchange the tensor."""
    return any(id(tensor) in selection._exchanged for selection in _selections)


class Selection:
    """One optimizer's parameters in the agents' common order, and which of them are exchanged.

    A parameter is exchanged once any agent has trained it, so a loop may freeze it in turns. In a
    node of replicas, each process exchanges only its share.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        model: nn.Module | None,
        placement: Placement,
    ) -> None:
        self._optimizer, self._model, self._placement = optimizer, model, placement
        self._filler = torch.zeros(1, device="cpu")  # for a process whose share is empty
        self._has_grown = False
        self.hyperparameters = hyperparameters_of(optimizer)
        self.renew()
        _selections.add(self)

    def close(self) -> None:
        _selections.discard(self)

    def renew(self) -> None:
        """Forget what has been trained, and take in what was added."""
        listed = parameters_of(self._optimizer)
        self._listed = set(map(id, listed))
        names = [name for g in self._optimizer.param_groups for name in g.get("param_names", ())]
        names = list(map(naming.plain_name, names))
        is_named = self._model is None and len(set(names)) == len(listed) == len(names)
        self._names = dict(zip(map(id, listed), names, strict=True)) if is_named else {}
        skipped = naming.kept_local(self._model, listed)
        listed = [p for p in listed if id(p) not in skipped]
        self._names = {key: name for key, name in self._names.items() if key not in skipped}
        self.every = naming.in_order(listed, self._model)
        trained = [p for p in listed if is_training(p)] or filter(Tensor.is_floating_point, listed)
        self._trained = set(map(id, trained))
        self._exchanged = set(self._trained)
        self._share = set(map(id, self._placement.assign(self.by_name())))

    def by_name(self) -> list[Tensor]:
        return sorted(self.every, key=lambda tensor: self._names.get(id(tensor), ""))

    @property
    def is_named(self) -> bool:
        return self._model is not None or bool(self._names)

    def exchanges_any(self, tensors: Sequence[Tensor]) -> bool:
        return any(id(tensor) in self._exchanged for tensor in tensors)

    def has_additions(self) -> bool:
        return not self._listed.issuperset(map(id, parameters_of(self._optimizer)))

    def notice_unfrozen(self) -> bool:
        """Whether this agent has trained something that rounds do not exchange."""
        if len(self._exchanged) >= len(self.every):
            return False
        self._trained.update(id(p) for p in self.every if is_training(p))
        return self._trained != self._exchanged

    def claim(self) -> Claim:
        names = [self._names[id(p)] for p in self.every] if self._names else None
        return Claim(names, [id(p) in self._trained for p in self.by_name()])

    def include(self, trained: Sequence[bool]) -> None:
        if len(trained) == len(self.every):
            self._trained.update(id(p) for p, on in zip(self.by_name(), trained, strict=True) if on)

    def agree(self, claims: Mapping[int, Claim]) -> None:
        """Take the first agent's order, and all that any agent trains. If the agents do not have
        the same parameters, the handshake says so."""
        first = next(iter(claims.values())).names
        if first and sorted(first) == sorted(self._names.values()):
            places = {name: place for place, name in enumerate(first)}
            self.every.sort(key=lambda tensor: places[self._names[id(tensor)]])
        for claim in claims.values():
            self.include(claim.trained)
        self._has_grown |= self._exchanged != self._trained
        self._exchanged = set(self._trained)

    def to_remember(self) -> list[bool] | None:
        """What to save for `include` after a resume. None if `requires_grad` would tell it."""
        is_plain = all(is_training(p) == (id(p) in self._exchanged) for p in self.every)
        return None if is_plain and not self._has_grown else self.claim().trained

    def trained(self) -> list[Tensor]:
        """The parameters that this node exchanges, over all its processes."""
        return [p for p in self.every if id(p) in self._exchanged]

    def split(self) -> tuple[list[Tensor], list[Tensor]]:
        """This process's share: what rounds exchange, and what is only copied at the start."""
        own = [p for p in self.every if id(p) in self._share]
        trained = [p for p in own if id(p) in self._exchanged]
        rest = [p for p in own if id(p) not in self._exchanged]
        is_empty = all(has_plain_values(p) and not local(p).numel() for p in trained)
        if is_empty and any(p.numel() for p in self.trained()):
            trained = [self._filler]
        return trained, [p for p in rest if p.is_floating_point() and has_plain_values(p)]


class Workload(NamedTuple):
    """All that an agent is built from. Only an optimizer has the last four."""

    options: Options
    placement: Placement
    tensors: Iterable[Tensor]
    frozen: Iterable[Tensor]
    selection: Selection | None = None
    inner: InnerOptimizer | None = None
    model: nn.Module | None = None
    sums: Mapping[str, LateSum] | None = None


class TrackedTensors:
    """Flat layouts of an agent's tensors, and where they come from. A lone agent has no layout."""

    #: Of the tensors that rounds exchange.
    layout: Layout
    #: Of those that are only copied at a start.
    frozen: Layout

    def __init__(self, workload: Workload, is_chunked: bool) -> None:
        self.selection, self.model = workload.selection, workload.model
        self._is_chunked = is_chunked
        if workload.placement.agent_count > 1:
            self.track(workload.tensors, workload.frozen)

    def track(self, tensors: Iterable[Tensor], frozen: Iterable[Tensor]) -> None:
        layout = Layout(tensors, self._is_chunked)
        if not layout.chunks:
            raise ValueError("There is nothing to exchange: no parameter requires a gradient.")
        check_apart(layout.tensors)
        self.layout, self.frozen = layout, Layout(frozen)

    def to_track(
        self, tensors: Iterable[Tensor] | None, frozen: Iterable[Tensor] | None
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The arguments for the next `track`: the optimizer's, or these, or else the same again."""
        if self.selection:
            self.selection.renew()
            return self.selection.split()
        return (
            list(self.layout.tensors if tensors is None else tensors),
            list(self.frozen.tensors if frozen is None else frozen),
        )

    def agree(self, group: ProcessGroup, what: str) -> None:
        """Collective: exchange every parameter that any agent trains, in one order."""
        if self.selection:
            claims = group.gather(self.selection.claim(), what)
            self.selection.agree({agent: Claim(*claim) for agent, claim in claims.items()})
            self.track(*self.selection.split())

    def digests(self) -> list[int | None]:
        """A checksum of each of the two layouts, or None where a value is not finite."""
        return [self.layout.digest(), self.frozen.digest()]

    def copy_layout(
        self, layout: Layout, group: ProcessGroup, root: int, adopters: list[int], what: str
    ) -> None:
        """Collective: give the `adopters` the values that `root` has in one of the two layouts."""
        numbered = {str(k): local(tensor) for k, tensor in enumerate(layout.tensors)}
        is_unnamed = self.selection is not None and not self.selection.is_named
        copy_differing(group, numbered, root, adopters, what, by_position=is_unnamed)

    def copy_the_rest(
        self, group: ProcessGroup, root: int, adopters: list[int], what: str, is_first: bool = False
    ) -> None:
        """Collective: likewise for the parts of the model that are not in the optimizer."""
        if self.model is not None and self.selection:
            outside, caches = self._outside(is_first), transient_buffers(self.model)
            strict = [name for name, each in outside.items() if is_first and id(each) not in caches]
            copy_differing(group, outside, root, adopters, what, strict=strict)

    def _outside(self, is_first: bool = False) -> dict[str, Tensor]:
        if self.model is None or not self.selection:
            return {}
        rest = naming.the_rest(self.model, filter(has_plain_values, self.selection.every))
        # What another optimizer trains is its own to look after, once that has begun.
        return {
            name: part
            for tensor_name, tensor in rest
            if is_first or not (tensor.requires_grad or is_wrapped(tensor))
            for name, part in plain_parts(tensor_name, tensor).items()
        }

    def unexchanged(self) -> dict[str, Tensor]:
        """All that a newcomer needs and that rounds do not exchange: frozen weights and buffers."""
        frozen = {f"frozen {k}": local(tensor) for k, tensor in enumerate(self.frozen.tensors)}
        return frozen | self._outside()

    def copy_unexchanged(
        self, group: ProcessGroup, root: int, adopters: list[int], what: str, is_quick: bool
    ) -> None:
        """Collective: give the `adopters` those tensors as `root` has them."""
        copy_differing(group, self.unexchanged(), root, adopters, what, is_quick=is_quick)
