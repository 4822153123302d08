"""The check before an average, which finds whether the agents hold one model and what differs."""

import warnings
import zlib
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..cluster.agreement import by_value, differ
from ..cluster.copying import digest
from ..errors import MismatchError
from ..parameters import naming
from ..parameters.buffers import transient_buffers
from ..parameters.kinds import has_plain_values, local, plain_parts
from ..parameters.layout import describe
from ..parameters.trainable import is_training, parameters_of
from .agent.tracked import is_wrapped
from .first_agent import following_the_first, is_discrete
from .load_detector import sample_entries
from .parameter_tracker import ParameterTracker

_UNRELATED = 0.5  # a distance between two agents' weights, as a share of their length


@dataclass
class _Report:
    """What an agent tells the others of its model."""

    trained: list[bool]  # of the optimizer's parameters, and then of the model's others
    unwrapped: list[int]  # checksums of the parameters that no wrapped optimizer has
    copies: list[bool]  # which of them exist
    buffers: dict[str, str]  # the type and shape of each, and of each frozen mask
    sums: dict[str, int]  # their checksums
    discrete: list[str]  # those of which a mean would make no sense
    has_fixed_entries: bool
    order: list[str]  # the optimizer's parameters by name, if it matches them by position


@dataclass
class AveragingPlan:
    """The tensors that an average has to cover."""

    own: list[Tensor]  # the optimizer's
    copies: list[tuple[Tensor, Tensor]]  # of those, each behind its parameter
    others: list[Tensor]
    firsts: list[Tensor]  # those that take the first agent's values in place of the mean
    has_fixed_entries: bool  # on any agent


class ConsistencyCheck:
    """Compares the agents' models, refuses or warns where they differ, and plans the average."""

    def __init__(self, tracker: ParameterTracker) -> None:
        self._tracker = tracker
        self._digests: dict[str, tuple[object, int]] = {}
        self._warned: set[str] = set()

    def plan(
        self, model: nn.Module | None, skipped: Collection[int], has_fixed_entries: bool
    ) -> AveragingPlan:
        """Collective. Tensors whose `id` is in `skipped` are left to another optimizer."""
        tracker, selection = self._tracker, self._tracker.selection
        listed = [*selection.by_name(), *parameters_of(tracker.optimizer)]
        kept_local = naming.kept_local(tracker.model, listed)
        own = list({id(p): p for p in listed if id(p) not in kept_local}.values())
        names = naming.shared_names_in(model) if model is not None else {}
        taken = {*map(id, own), *skipped}
        rest = sorted((each for key, each in names.items() if key not in taken), key=lambda e: e[0])
        others = [tensor for _, tensor in rest if isinstance(tensor, nn.Parameter)]
        unwrapped = {n: t for n, t in rest if isinstance(t, nn.Parameter) and not is_wrapped(t)}
        exchanged, copies = set(map(id, selection.trained())), tracker.copies.of(own)
        buffers = {n: t for n, t in rest if not isinstance(t, nn.Parameter) and has_plain_values(t)}
        frozen = {n: t for n, t in names.values() if isinstance(t, nn.Parameter)}
        frozen = {n: t for n, t in frozen.items() if not (id(t) in exchanged or is_training(t))}
        masks = {n: t for n, t in frozen.items() if model is tracker.model and is_discrete(t)}
        buffers = dict(sorted((buffers | masks).items()))
        report = _Report(
            [id(p) in exchanged or is_training(p) for p in [*own, *others]],
            [self._checksum(name, tensor, model) for name, tensor in unwrapped.items()],
            [copy is not None for _, copy in copies],
            {name: describe(tensor) for name, tensor in buffers.items()},
            {name: digest(local(tensor)) for name, tensor in buffers.items()},
            [name for name, tensor in buffers.items() if name in masks or is_discrete(tensor)],
            has_fixed_entries,
            [] if selection.is_named else [names[id(p)][0] for p in own if id(p) in names],
        )
        gathered = tracker.communicator.gather(asdict(report), "averaged()")
        reports = {agent: _Report(**each) for agent, each in gathered.items()}
        _check_order({agent: each.order for agent, each in reports.items()})

        flags = _columns(reports, report, "trained")
        trained = {id(p) for p, each in zip([*own, *others], flags, strict=True) if any(each)}
        sums = zip(unwrapped.items(), _columns(reports, report, "unwrapped"), strict=True)
        differing = {name: tensor for (name, tensor), each in sums if len(set(each)) > 1}
        discrete = set(report.discrete).intersection(*(each.discrete for each in reports.values()))
        differing = {name: tensor for name, tensor in differing.items() if name not in discrete}
        trained |= self._judge(differing, trained, model)
        buffers = {n: t for n, t in buffers.items() if n in discrete or n not in masks}
        unequal = self._unequal(buffers, reports, model)
        following = following_the_first(model, tracker.communicator)
        firsts = {n: t for n, t in unequal.items() if n in discrete or id(t) in following}
        means = [t for n, t in unequal.items() if n not in firsts and t.is_floating_point()]
        present = zip(copies, _columns(reports, report, "copies"), strict=True)
        return AveragingPlan(
            [p for p in own if id(p) in trained],
            [(p, copy) for (p, copy), each in present if copy is not None and all(each)],
            [*(p for p in others if id(p) in trained), *means],
            list(firsts.values()),
            any(each.has_fixed_entries for each in reports.values()),
        )

    def _unequal(
        self, buffers: Mapping[str, Tensor], reports: dict[int, _Report], model: nn.Module | None
    ) -> dict[str, Tensor]:
        """The buffers that have one shape on all agents, and other values. A cache has any size."""
        caches, unequal = transient_buffers(model) if model is not None else set(), {}
        for name, buffer in buffers.items():
            kinds = {agent: each.buffers.get(name, "absent") for agent, each in reports.items()}
            if not differ(kinds):
                if differ({agent: each.sums[name] for agent, each in reports.items()}):
                    unequal[name] = buffer
            elif id(buffer) not in caches and buffer.is_floating_point():
                self._warn_once(
                    f"The buffer {name} is {by_value(kinds)}, so each agent keeps its own. If it "
                    "is a cache, register it with persistent=False."
                )
        return unequal

    def _checksum(self, name: str, tensor: Tensor, model: nn.Module | None) -> int:
        """A checksum of a sample. A frozen tensor that no start has compared is read in full."""
        parts = plain_parts(name, tensor).values()
        sampled = zlib.crc32(_sample(name, tensor).numpy().tobytes())
        if model is self._tracker.model or is_training(tensor):
            return sampled
        stamp = sampled, id(tensor), [part.data_ptr() for part in parts]
        if self._digests.get(name, (None,))[0] != stamp:
            self._digests[name] = stamp, sum(map(digest, parts))
        return self._digests[name][1]

    def _judge(
        self, differing: Mapping[str, Tensor], trained: set[int], model: nn.Module | None
    ) -> set[int]:
        """Complain of parameters that differ and that no round mixes. Returns those to average."""
        frozen = {name: t for name, t in differing.items() if id(t) not in trained}
        if learning := [name for name in differing if name not in frozen]:
            self._warn_once(
                f"{_some(learning)} differ between the agents, and no wrapped optimizer trains "
                "them, so they never mix. Wrap every optimizer of the model."
            )
        if not frozen or self._tracker.options.init == "local":
            return set()
        advice = (
            "Load them on every agent, or pass the model when you wrap the optimizer, as in "
            "actc.wrap(optimizer, model): all agents then start from rank 0's."
        )
        if unrelated := self._unrelated(frozen):
            late = "They changed after the first step: load them on every agent."
            raise MismatchError(
                f"The agents do not hold the same model: the frozen {_some(unrelated)} have other "
                f"values on each. {late if model is self._tracker.model else advice}"
            )
        if model is self._tracker.model:  # equal at the start, as a moving average of weights is
            return {id(t) for t in frozen.values() if t.is_floating_point() and has_plain_values(t)}
        self._warn_once(f"The frozen {_some(list(frozen))} differ between the agents. {advice}")
        return set()

    def _unrelated(self, frozen: dict[str, Tensor]) -> list[str]:
        """Collective. Small tensors near 0 can differ by much of their length, so all count."""
        own = [_sample(name, tensor).nan_to_num(0.0, 0.0, 0.0) for name, tensor in frozen.items()]
        gathered = self._tracker.communicator.gather(torch.cat(own).tolist(), "averaged()")
        if len(set(map(len, gathered.values()))) > 1:
            return list(frozen)
        samples = torch.tensor(list(gathered.values()), dtype=torch.float64, device="cpu")
        distance, length = (samples - samples[0]).norm(dim=1).max(), samples.norm(dim=1).max()
        return list(frozen) if distance > _UNRELATED * length else []

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def _sample(name: str, tensor: Tensor) -> Tensor:
    parts = [part.detach() for part in plain_parts(name, tensor).values() if part.numel()]
    nothing = torch.zeros(0, dtype=torch.float32, device="cpu")
    return torch.cat([nothing, *(sample_entries(part).cpu().to(nothing) for part in parts)])


def _columns(reports: dict[int, _Report], own: _Report, field: str) -> list[tuple[Any, ...]]:
    """For each entry, what each agent has. If the lists do not line up, only this agent's."""
    rows = [getattr(report, field) for report in reports.values()]
    return list(
        zip(*(rows if len(set(map(len, rows))) == 1 else [getattr(own, field)]), strict=True)
    )


def _check_order(orders: dict[int, list[str]]) -> None:
    if differ(orders) and not differ({agent: sorted(names) for agent, names in orders.items()}):
        place = next(
            k for k, names in enumerate(zip(*orders.values(), strict=True)) if len(set(names)) > 1
        )
        found = by_value({agent: names[place] for agent, names in orders.items()})
        raise MismatchError(
            f"The agents list their parameters in different orders, so training has mixed up "
            f"layers: parameter {place} is {found}. Start again with actc.wrap(optimizer, model), "
            "which matches them by name."
        )


def _some(names: list[str]) -> str:
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return f"parameters {', '.join(names[:3])}{more}"
