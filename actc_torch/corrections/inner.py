"""Choosing, building and applying the corrections that reach into the inner optimizer."""

import contextlib
import math
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._utils.hashing import fingerprint
from ..options import Options
from ..parameters.kinds import local
from ..parameters.trainable import parameters_of
from ..theory.mixing import Mixing
from .calibration import Calibration
from .groups import scaled_rates
from .moments import SharedMoments
from .side_payload import SidePayload
from .slices import count_slices
from .tracking import Tracking
from .traits import Traits, UnknownOptimizerError, find_traits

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

    def __init__(self, optimizer: Optimizer, options: Options) -> None:
        self._optimizer = optimizer
        self._wanted = [name for name in SUITS if getattr(options, name)]
        self._traits: dict[int, Traits] = {}
        self._examined: list[Tensor] = []  # keeps their ids from being used again
        self._calibration: Calibration | None = None
        self._tracking: Tracking | None = None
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
            if self._wanted != ["track_gradients"]:  # which can do without
                raise ValueError(
                    f"{self._wanted[0]} needs to know how {type(self._optimizer).__name__} steps, "
                    f"and trying a copy of it failed ({error}). Leave out {self._wanted[0]}."
                ) from error
        self._examined = parameters_of(self._optimizer)

    def _chosen(self, option: str, tensors: Sequence[Tensor]) -> list[Tensor]:
        if option not in self._wanted:
            return []
        if any(id(p) not in self._traits for p in parameters_of(self._optimizer)):  # added since
            self._examine()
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
        return settings

    def release(self) -> None:
        self._calibration = self._tracking = None

    def build(
        self, tensors: Sequence[Tensor], options: Options, mixing: Mixing
    ) -> list[SidePayload]:
        """Begin every correction anew, and return those that send something."""
        optimizer, agents, moments = self._optimizer, mixing.topology.size, None
        if chosen := self._chosen("calibrate", tensors):
            decays = [_memory(self._traits[id(t)]) ** options.local_steps for t in chosen]
            # Noise alone gives a ratio of N. Skew gives more, and a longer step is safe only
            # where something keeps the agents from drifting apart.
            is_held = options.drift_correction or options.track_gradients or mixing.averages_exactly
            ceiling = 8 * agents if is_held else agents
            self._calibration = Calibration(chosen, decays, mixing.topology, ceiling, options.seed)
        entries = sum(local(tensor).numel() for tensor in tensors)
        fixed = _ENVELOPE + (self._calibration.nbytes if self._calibration else 0)

        def slices(bits: float) -> int:
            return options.parts * count_slices(entries, mixing.topology, bits, fixed)

        if chosen := self._chosen("mix_moments", tensors):
            sums = [m for t in chosen if (m := self._traits[id(t)].second_moment)]
            moments = SharedMoments(optimizer, chosen, sums, agents, slices(SharedMoments.bits))
        if chosen := self._chosen("track_gradients", tensors):
            momenta = [self._traits[id(t)].momentum for t in chosen]
            self._tracking = Tracking(
                optimizer, chosen, momenta, mixing, options, slices(Tracking.bits)
            )
        return [each for each in (self._calibration, moments, self._tracking) if each]

    @property
    def read_gradients(self) -> bool:
        return bool(self._calibration or self._tracking)

    def factors(self) -> list[float]:
        return self._calibration.factors() if self._calibration else []

    @contextlib.contextmanager
    def around_step(self, round_: int | None) -> Iterator[None]:
        """Inside, the inner optimizer's step is corrected. Its gradients must be unscaled.

        `round_` is the round that follows this step, if one does.
        """
        with contextlib.ExitStack() as stack:
            if self._tracking:
                stack.enter_context(self._tracking.offset_gradients(round_ is not None))
            if self._calibration:
                if round_ is not None:
                    with torch.no_grad():
                        self._calibration.observe(round_)
                keys = list(map(id, self._calibration.tensors))
                factors = dict(zip(keys, map(_rounded, self.factors()), strict=True))
                factors = self._pooled(factors)
                decoupled = {key for key in keys if self._traits[key].decoupled_decay}
                stack.enter_context(scaled_rates(self._optimizer, factors, decoupled))
            yield

    def _pooled(self, factors: dict[int, float]) -> dict[int, float]:
        """One factor for all, where the optimizer keeps a record of its rate (schedule-free)."""
        if all(self._traits[key].scalable for key in factors):
            return factors
        return dict.fromkeys(factors, statistics.geometric_mean(factors.values()))


def _memory(traits: Traits) -> float:
    """The decay of what the optimizer divides by."""
    moment = traits.second_moment or traits.momentum
    return min(moment.decay, _LONGEST_DECAY) if moment else _LONGEST_DECAY


def _rounded(factor: float) -> float:
    return 2 ** (round(math.log2(factor) * _FACTORS_PER_DOUBLING) / _FACTORS_PER_DOUBLING)
