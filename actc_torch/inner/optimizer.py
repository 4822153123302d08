"""Choosing, building and applying the corrections that reach into the inner optimizer."""

import contextlib
import math
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._utils.hashing import fingerprint
from ..gossip.corrections.calibration import Calibration
from ..gossip.corrections.moments import SharedMoments
from ..gossip.corrections.reclipping import Reclipping, can_reclip
from ..gossip.corrections.side_payload import SidePayload
from ..gossip.corrections.slices import Slices, count_slices
from ..gossip.corrections.tracking import Tracking
from ..options import Options
from ..parameters.kinds import local
from ..parameters.trainable import parameters_of
from ..shared_model.rates import TensorKind
from ..shared_model.short_steps import ShortSteps, classify
from ..theory.mixing import Mixing
from ..topology import Topology
from .clipping import MeanGradientNorm
from .groups import scaled_rates
from .traits import Traits, UnknownOptimizerError, find_traits
from .usage import Usage, lookup_tables

#: For each option, the tensors that it suits, and the optimizers that have them.
SUITS: dict[str, tuple[Callable[[Traits], object], str]] = {
    "calibrate": (
        lambda t: t.scalable or t.second_moment,
        "normalise their step, as Adam, Lion and Muon do",
    ),
    "mix_moments": (lambda t: t.second_moment, "keep a second moment, as Adam and RMSprop do"),
    "track_gradients": (
        lambda t: not (t.linear or t.second_moment),
        "are not linear and have no second moment to share, as Muon and Lion",
    ),
}
_ENVELOPE = 200  # bytes of a message, gloo's included
_FACTORS_PER_DOUBLING = 8  # tensors with one factor share a group, and so the foreach kernels
_LONGEST_DECAY = 0.95  # skew makes the factor grow as training goes on, so it must keep up


def suited_options(traits: Iterable[Traits]) -> dict[str, bool]:
    kinds = set(traits)
    return {name: any(map(suits, kinds)) for name, (suits, _) in SUITS.items()}


class InnerCorrections:
    """Calibration, the shared moment and gradient tracking, for the tensors that each suits."""

    def __init__(
        self, optimizer: Optimizer, options: Options, model: nn.Module | None = None
    ) -> None:
        self._optimizer, self._model = optimizer, model
        self.usage = Usage(optimizer) if options.scale_by_usage else None
        #: What the loop's clipping goes by, if the agents clip jointly.
        self.norm: MeanGradientNorm | None = None
        self._wanted = [name for name in SUITS if getattr(options, name)]
        self._traits: dict[int, Traits] = {}
        self._examined: list[Tensor] = []  # keeps their ids from being used again
        self._calibration: Calibration | None = None
        self._tracking: Tracking | None = None
        self._short_steps: ShortSteps | None = None
        self._reclipping: Reclipping | None = None
        if not self._wanted:
            return
        self._examine()
        suited, kind = suited_options(self._traits.values()), type(optimizer).__name__
        for name in self._wanted:
            if not suited[name]:
                message = f"{name} has no effect with {kind}: it is for optimizers that"
                warnings.warn(f"{message} {SUITS[name][1]}.", RuntimeWarning, stacklevel=3)

    def _examine(self) -> None:
        try:
            self._traits = find_traits(self._optimizer)
        except UnknownOptimizerError as error:
            self._traits = dict.fromkeys(map(id, parameters_of(self._optimizer)), Traits())
            if self._wanted not in ([], ["track_gradients"]):  # which can do without
                raise ValueError(
                    f"{self._wanted[0]} needs to know how {type(self._optimizer).__name__} steps, "
                    f"and trying a copy of it failed ({error}). Leave out {self._wanted[0]}."
                ) from error
        self._examined = parameters_of(self._optimizer)

    def _examine_additions(self) -> None:
        if any(id(p) not in self._traits for p in parameters_of(self._optimizer)):
            self._examine()

    def _chosen(self, option: str, tensors: Sequence[Tensor]) -> list[Tensor]:
        if option not in self._wanted:
            return []
        self._examine_additions()
        known = [tensor for tensor in tensors if id(tensor) in self._traits]
        suited = [t for t in known if SUITS[option][0](self._traits[id(t)])]
        return [t for t in suited if option == "calibrate" or not t.is_complex()]

    def describe(self, tensors: Sequence[Tensor]) -> dict[str, object]:
        """Settings for the agents to compare: other optimizers would send other payloads."""
        settings: dict[str, object] = {}
        for name in self._wanted:
            chosen = set(map(id, self._chosen(name, tensors)))
            which = fingerprint([id(tensor) in chosen for tensor in tensors])[:8]
            settings[f"tensors that {name} suits"] = f"{len(chosen)} ({which})"
        if count := len(self._lookups().intersection(map(id, tensors))):
            settings["large embeddings"] = count
        return settings

    def release(self) -> None:
        self._calibration = self._tracking = self._short_steps = self._reclipping = None

    def build(
        self, tensors: Sequence[Tensor], options: Options, mixing: Mixing
    ) -> list[SidePayload]:
        """Begin every correction anew, and return those that send something."""
        self.release()
        optimizer, topology, moments = self._optimizer, mixing.topology, None
        # Noise alone gives a ratio of N. Skew gives more, and a longer step is safe only where
        # something keeps the agents from drifting apart.
        is_held = options.drift_correction or options.track_gradients or mixing.averages_exactly
        ceiling = 8 * topology.size if is_held else topology.size
        self._calibration = self._calibrate(tensors, options, topology, ceiling)
        self._follow_usage(tensors, topology.size, has_owners=False)
        fixed = self._calibration.nbytes if self._calibration else 0
        if chosen := self._chosen("mix_moments", tensors):
            sums = [m for t in chosen if (m := self._traits[id(t)].second_moment)]
            slices = _count_slices(tensors, options, topology, SharedMoments.bits, fixed)
            moments = SharedMoments(optimizer, chosen, sums, topology.size, slices)
        if chosen := self._chosen("track_gradients", tensors):
            momenta = [self._traits[id(t)].momentum for t in chosen]
            slices = _count_slices(tensors, options, topology, Tracking.bits, fixed)
            self._tracking = Tracking(optimizer, chosen, momenta, mixing, options, slices)
        if self.norm and self._reclips(options, topology):
            self._examine_additions()
            chosen = [t for t in tensors if can_reclip(self._traits.get(id(t), Traits()))]
            self._reclipping = Reclipping(optimizer, chosen, self._traits, self.norm)
        payloads = self._calibration, self._reclipping, moments, self._tracking
        return [each for each in payloads if each]

    def _reclips(self, options: Options, topology: Topology) -> bool:
        """It does not depend on the optimizer, so that all agents' messages have one size."""
        is_prompt = options.local_steps == 1 and not (options.lag or options.is_staggered)
        return bool(self.norm and is_prompt and (topology.matrix > 0).all())

    def _lookups(self) -> set[int]:
        return lookup_tables(self._model) if self.usage and self._model is not None else set()

    def _follow_usage(self, tensors: Sequence[Tensor], agents: int, has_owners: bool) -> None:
        if self.usage:
            chosen = [t for t in self._chosen("calibrate", tensors) if self._traits[id(t)].scalable]
            self.usage.follow(chosen, self._traits, self._lookups(), agents, has_owners)

    def _calibrate(
        self, tensors: Sequence[Tensor], options: Options, topology: Topology, ceiling: float
    ) -> Calibration | None:
        if not (chosen := self._chosen("calibrate", tensors)):
            return None
        decays = [_memory(self._traits[id(t)]) ** options.local_steps for t in chosen]
        return Calibration(chosen, decays, topology, ceiling, options.seed)

    def side_bytes(
        self, tensors: Sequence[Tensor], options: Options, topology: Topology
    ) -> tuple[int, int]:
        """The bytes that `build` would add to each message: the fixed ones, and the sliced."""
        calibration = self._calibrate(tensors, options, topology, 1)
        fixed, sliced = calibration.nbytes if calibration else 0, 0
        for name, kind in (("mix_moments", SharedMoments), ("track_gradients", Tracking)):
            if chosen := self._chosen(name, tensors):
                slices = Slices(chosen, _count_slices(tensors, options, topology, kind.bits, fixed))
                sliced += sum(map(kind.bytes_for, slices.sizes))
        return fixed + Reclipping.nbytes * self._reclips(options, topology), sliced

    def classify(self, tensors: Sequence[Tensor], model: nn.Module | None) -> list[TensorKind]:
        """How the shared-model recursion has to treat each tensor, under this optimizer."""
        self._examine_additions()
        return classify(
            tensors, self._traits, model, "mix_moments" in self._wanted, self._lookups()
        )

    def build_short_steps(
        self, tensors: Sequence[Tensor], kinds: Sequence[TensorKind], agents: int, cycle: int
    ) -> ShortSteps:
        """In place of `build`, for the shared-model recursion."""
        self.release()
        self._follow_usage(tensors, agents, has_owners=True)
        self._short_steps = ShortSteps(self._optimizer, tensors, self._traits, kinds, agents, cycle)
        return self._short_steps

    @property
    def change_the_step(self) -> bool:
        """Whether a step has to run inside `around_step`."""
        is_shortened = self._short_steps and self._short_steps.changes_the_step
        follows_usage = self.usage and self.usage.size
        reclips = self._reclipping and self._reclipping.is_due
        return bool(self._calibration or self._tracking or is_shortened or follows_usage or reclips)

    def factors(self) -> list[float]:
        return self._calibration.factors() if self._calibration else []

    @contextlib.contextmanager
    def around_step(self, round_: int | None) -> Iterator[None]:
        """Inside, the inner optimizer's step is corrected. Its gradients must be unscaled.

        `round_` is the round that follows this step, if one does.
        """
        if self._reclipping and round_ is not None:
            with torch.no_grad():
                self._reclipping.observe(round_)
        with contextlib.ExitStack() as stack:
            if self.usage:
                stack.enter_context(self.usage.around_step())
            if self._short_steps and self._short_steps.changes_the_step:
                stack.enter_context(self._short_steps.around_step())
            if self._tracking:
                stack.enter_context(self._tracking.offset_gradients(round_ is not None))
            if self._calibration:
                if round_ is not None:
                    with torch.no_grad():
                        self._calibration.observe(round_)
                keys = list(map(id, self._calibration.tensors))
                ratios = self.usage.ratios() if self.usage else {}
                factors = {
                    key: _rounded(factor * math.sqrt(ratios.get(key, 1)))
                    for key, factor in zip(keys, self.factors(), strict=True)
                }
                factors = self._pooled(factors)
                decays = (key for key in keys if self._traits[key].decoupled_decay)
                decoupled = {key: _rounded(ratios.get(key, 1.0)) for key in decays}
                stack.enter_context(scaled_rates(self._optimizer, factors, decoupled))
            yield

    def _pooled(self, factors: dict[int, float]) -> dict[int, float]:
        """One factor for all, where the optimizer keeps a record of its rate (schedule-free)."""
        if all(self._traits[key].scalable for key in factors):
            return factors
        return dict.fromkeys(factors, statistics.geometric_mean(factors.values()))


def _count_slices(
    tensors: Sequence[Tensor], options: Options, topology: Topology, bits: float, fixed_bytes: int
) -> int:
    entries = sum(local(tensor).numel() for tensor in tensors)
    return options.parts * count_slices(entries, topology, bits, _ENVELOPE + fixed_bytes)


def _memory(traits: Traits) -> float:
    """The decay of what the optimizer divides by."""
    moment = traits.second_moment or traits.momentum
    return min(moment.decay, _LONGEST_DECAY) if moment else _LONGEST_DECAY


def _rounded(factor: float) -> float:
    return 2 ** (round(math.log2(factor) * _FACTORS_PER_DOUBLING) / _FACTORS_PER_DOUBLING)
