"""The tensors that an agent looks after: those that rounds exchange, and those copied once."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from torch import Tensor, nn

from ...cluster.copying import copy_differing
from ...cluster.node.placement import Placement
from ...cluster.process_group import ProcessGroup
from ...inner.late_sums import LateSum
from ...inner.optimizer import InnerCorrections
from ...options import Options
from ...parameters import naming
from ...parameters.buffers import transient_buffers
from ...parameters.kinds import check_apart, has_plain_values, local, plain_parts
from ...parameters.layout import Layout
from .selection import Claim, Selection, is_wrapped


class Workload(NamedTuple):
    """All that an agent is built from. Only an optimizer has the last four."""

    options: Options
    placement: Placement
    tensors: Iterable[Tensor]
    frozen: Iterable[Tensor]
    selection: Selection | None = None
    corrections: InnerCorrections | None = None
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
