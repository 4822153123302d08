"""Finding out what kind an optimizer is, by stepping a copy of it on a few tiny tensors.

No optimizer is known by name, so that one from any library gets what suits it.
"""

import copy
import inspect
import warnings
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..parameters.kinds import is_clone
from .groups import scaled_rates

_STEPS = 8  # RAdam starts to normalise at the sixth
_RATE, _DECAY, _SIDE = 0.01, 0.5, 4
_LOUDER = 64.0  # a factor on the gradient
_SHIFT = 0.25  # of the weights


class Moment(NamedTuple):
    """A running sum in the optimizer's state."""

    key: str
    decay: float  # per step
    gain: float  # what it settles at, for an input of 1


class Scale(NamedTuple):
    """An entry of the state that follows the gradient's size, and not its sign."""

    key: str
    decay: float = 1.0  # for its bias correction, where that is known
    is_factored: bool = False  # it has a number for each row or column, as Adafactor's do
    power: int = 2  # of the gradient's size, to which it is proportional


@dataclass(frozen=True)
class Traits:
    """How the optimizer treats one tensor."""

    #: Its step ignores the gradient's scale, and grows with the rate of a group of its own.
    scalable: bool = False
    decoupled_decay: bool = False
    second_moment: Moment | None = None  # of the gradient's square
    momentum: Moment | None = None  # of an optimizer that normalises without a second moment
    first_moment: Moment | None = None  # the momentum of one that is linear, or has one
    scales: tuple[Scale, ...] = ()  # of one that has no such second moment, as Adamax and Adan
    #: The entries of its state that hold weights, if it pulls the tensor towards them.
    copies: tuple[str, ...] = ()
    #: Its step is a weighted sum of gradients, so the mean of the agents' steps is DDP's.
    linear: bool = False
    #: Its step is nearer to ignoring the gradient's size than to following it.
    normalises: bool = False
    #: It keeps a number for the whole group that depends on the gradients, as Prodigy does.
    finds_its_rate: bool = False

    @property
    def divisor(self) -> Scale | None:
        """The scale that stands in for a second moment, if the step ignores the gradient's size."""
        return next((each for each in self.scales if each.power and self.scalable), None)


class UnknownOptimizerError(Exception):
    """A copy of the optimizer cannot be made or stepped, so its traits are not known."""


def find_traits(optimizer: Optimizer) -> dict[int, Traits]:
    """By the `id` of each parameter. The optimizer and torch's generator are left as they were."""
    with warnings.catch_warnings(), torch.random.fork_rng([]), torch.inference_mode(False):
        warnings.simplefilter("ignore")
        try:
            try:
                return _Probe(optimizer, with_state=False).traits()
            except KeyError:  # its constructor fills the state
                return _Probe(optimizer, with_state=True).traits()
            except RuntimeError as error:
                if "sparse" not in str(error).lower():
                    raise
                return _Probe(optimizer, with_state=False, is_sparse=True).traits()
        except Exception as error:
            raise UnknownOptimizerError(f"{type(error).__name__}: {error}") from error


class _Trial(NamedTuple):
    """What a few steps of the optimizer's copy did to one stand-in tensor."""

    last_step: Tensor
    before: Tensor  # the values that it started from
    states: list[dict[str, Tensor]]  # after each step
    mirrored: dict[str, Any]  # the last state of a tensor with the opposite gradient
    numbers: list[float]  # in the groups at the end


class _Probe:
    """Steps copies of the optimizer. A pair of tiny tensors stands in for each kind in a group."""

    def __init__(self, optimizer: Optimizer, with_state: bool, is_sparse: bool = False) -> None:
        self._optimizer, self._with_state, self._is_sparse = optimizer, with_state, is_sparse
        kinds: dict[tuple, list[Tensor]] = {}
        for index, group in enumerate(optimizer.param_groups):
            for tensor in group["params"]:
                state = optimizer.state.get(tensor, {})
                flags = [item for item in state.items() if isinstance(item[1], bool)]
                kinds.setdefault((index, tensor.dim(), *flags), []).append(tensor)
        self._kinds = [(key[0], tensors) for key, tensors in kinds.items()]
        self._gradients = [_pattern(tensors[0], 1) for _, tensors in self._kinds]

    def traits(self) -> dict[int, Traits]:
        plain, louder = self._run(), self._run(scale=_LOUDER)
        squares = [_moment(t, g * g) for t, g in zip(plain, self._gradients, strict=True)]

        def shrink(clone: Optimizer, tensors: list[Tensor]) -> None:
            """So that the last step divides by a thousandth of the moment."""
            for tensor, moment, trial in zip(tensors, squares, plain, strict=True):
                if moment:
                    last = trial.states[-1][moment.key]
                    clone.state[tensor][moment.key] -= 0.999 * last / moment.decay

        def decay(clone: Optimizer, tensors: list[Tensor]) -> None:
            for group in clone.param_groups:
                group["weight_decay"] = _DECAY

        shrunk, decayed = self._run(before_last=shrink), self._run(before_last=decay)
        try:
            doubled = self._run(last_factor=2.0)
        except Exception:  # it may insist on one rate for all
            doubled = plain
        moved, pushed = self._run(moved_at=1), self._run(moved_at=3)
        turned = [self._run(signs=signs) for signs in ((-1, -1), (1, -1), (-1, 1))]
        found: dict[int, Traits] = {}
        for k, (index, tensors) in enumerate(self._kinds):
            step, traits = plain[k].last_step, Traits()
            # Centred RMSprop subtracts another sum from it, so it must not be changed alone.
            is_safe = bool(shrunk[k].last_step.isfinite().all())
            if step.any() and _close(louder[k].last_step, step):
                has_decay = "weight_decay" in self._optimizer.param_groups[index]
                shrinkage = -_RATE * _DECAY * plain[k].before
                is_shared = is_safe and _only_divides(plain[k], [t[k] for t in turned], squares[k])
                traits = Traits(
                    scalable=_close(doubled[k].last_step, 2 * step),
                    decoupled_decay=has_decay and _close(decayed[k].last_step - step, shrinkage),
                    second_moment=squares[k] if is_shared else None,
                    momentum=None if squares[k] else _moment(plain[k], self._gradients[k]),
                )
            is_linear = bool(step.any()) and _close(louder[k].last_step, _LOUDER * step)
            if is_linear or traits.second_moment:
                traits = replace(traits, first_moment=_moment(plain[k], self._gradients[k]))
            else:
                scales = _scales(plain[k], louder[k])
                # What only seemed to be a sum of squares was shrunk below 0, as AdaBelief's is.
                if is_safe or any(shrunk[k].states[-1][each.key].min() < 0 for each in scales):
                    traits = replace(traits, scales=scales)
            normalises = bool(louder[k].last_step.norm() < _LOUDER**0.5 * step.norm())
            copies = _copies(plain[k], moved[k], pushed[k])
            traits = replace(traits, copies=copies, linear=is_linear, normalises=normalises)
            if any(trials[k].numbers != plain[k].numbers for trials in turned):
                traits = replace(traits, finds_its_rate=True)
            found |= dict.fromkeys(map(id, tensors), traits)
        return found

    def _run(
        self,
        scale: float = 1.0,
        last_factor: float = 1.0,
        before_last: Callable[[Optimizer, list[Tensor]], None] | None = None,
        moved_at: int = 0,
        signs: tuple[int, int] = (1, 1),
    ) -> list[_Trial]:
        """Steps on a constant gradient, but for the `signs` of the later steps, odd and even.

        What is returned is of the first of each pair.
        """
        pairs = [[nn.Parameter(_pattern(real[0], k)) for k in (2, 3)] for _, real in self._kinds]
        firsts = [pair[0].detach() for pair in pairs]
        if moved_at == 1:
            torch._foreach_add_(firsts, _SHIFT)
        clone = self._clone(pairs)
        states: list[list[dict[str, Tensor]]] = [[] for _ in pairs]
        for step in range(1, _STEPS + 1):
            size = scale * (signs[step % 2] if step > _STEPS // 2 else 1)
            for pair, gradient in zip(pairs, self._gradients, strict=True):
                gradient = gradient.to_sparse() if self._is_sparse else gradient
                pair[0].grad, pair[1].grad = size * gradient, -size * gradient
            if step == moved_at > 1:
                torch._foreach_add_(firsts, _SHIFT)
            before = [tensor.clone() for tensor in firsts]
            if step == _STEPS and before_last:
                before_last(clone, [pair[0] for pair in pairs])
            factor = last_factor if step == _STEPS else 1.0
            with scaled_rates(clone, {id(pair[0]): factor for pair in pairs}, {}):
                clone.step()
            for pair, history in zip(pairs, states, strict=True):
                items = clone.state[pair[0]].items()
                history.append({key: v.clone() for key, v in items if isinstance(v, Tensor)})
        steps = [pair[0].detach() - old for pair, old in zip(pairs, before, strict=True)]
        numbers = [v for g in clone.param_groups for v in g.values() if isinstance(v, float)]
        mirrored = [dict(clone.state[pair[1]]) for pair in pairs]
        return [
            _Trial(*each, numbers) for each in zip(steps, before, states, mirrored, strict=True)
        ]

    def _clone(self, pairs: list[list[nn.Parameter]]) -> Optimizer:
        real, clone = self._optimizer, object.__new__(type(self._optimizer))
        for name, value in vars(real).items():
            if name.endswith("_hooks"):
                vars(clone)[name] = OrderedDict()
            elif name not in ("state", "param_groups", "step"):  # a scheduler replaces `step`
                vars(clone)[name] = _copied(value)
        clone.state, groups = defaultdict(dict), {}
        for (index, tensors), pair in zip(self._kinds, pairs, strict=True):
            if index not in groups:
                items = real.param_groups[index].items()
                settings = {k: v for k, v in items if k not in ("params", "param_names")}
                groups[index] = _copied(settings) | {"params": [], "weight_decay": 0.0}
                if settings.get("lr") is not None:  # a warm-up may have set it to 0
                    groups[index]["lr"] = _RATE
            groups[index]["params"] += pair
            for stand_in in pair if self._with_state else ():
                for key, value in real.state.get(tensors[0], {}).items():
                    if is_clone(value, tensors[0]):
                        value = stand_in.detach().clone()
                    elif isinstance(value, Tensor):
                        value = torch.zeros_like(stand_in if value.dim() else value)
                    clone.state[stand_in][key] = value
        clone.param_groups = list(groups.values())
        if callable(train := getattr(clone, "train", None)):  # schedule-free
            train()
        return clone


def _pattern(like: Tensor, seed: int) -> Tensor:
    """Entries of both signs and of unequal sizes near 1."""
    generator, shape = torch.Generator().manual_seed(seed), (_SIDE,) * min(max(like.dim(), 1), 4)
    draws = 2 * torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu") - 1
    return (draws + 0.5 * draws.sign()).to(like.device)


def _copied(value: Any) -> Any:
    for item in _leaves(value):
        is_large = isinstance(item, Tensor) and item.numel() > 4096
        if is_large or isinstance(item, nn.Module | nn.Parameter | Optimizer):
            raise TypeError(f"it holds a {type(item).__name__} outside its groups and state")
        if inspect.ismethod(item):
            raise TypeError("it holds a method of another object")
    return copy.deepcopy(value)


def _leaves(value: Any) -> Iterator[Any]:
    if not isinstance(value, Mapping | list | tuple | set):
        yield value
        return
    for item in value.items() if isinstance(value, Mapping) else value:
        yield from _leaves(item)


def _close(actual: Tensor, expected: Tensor) -> bool:
    return bool((actual - expected).norm() <= 0.05 * expected.norm())


def _only_divides(plain: _Trial, turned: list[_Trial], moment: Moment | None) -> bool:
    """Whether, given the second moment, the step is a weighted sum of gradients.

    Only then does sharing the moment give DDP's step. It would blow up Adadelta's, which has
    another sum of squares above the line.
    """
    if moment is None:
        return False
    last = plain.states[-1]
    even = [v for key, v in last.items() if v.dim() and v.any() and _same(v, plain.mirrored[key])]
    both, first, second = (trial.last_step for trial in turned)
    error = plain.last_step + both - first - second
    is_additive = bool(error.norm() <= 0.01 * plain.last_step.norm())
    return is_additive and all(_same(values, last[moment.key]) for values in even)


def _scales(plain: _Trial, louder: _Trial) -> tuple[Scale, ...]:
    """All of them, or none if none follows the gradient. Adadelta's step is a ratio of two."""
    last = plain.states[-1]
    positive = [k for k, v in last.items() if v.dim() and v.is_floating_point() and v.min() > 0]
    keys = [k for k in positive if last[k].numel() > 1 and _same(last[k], plain.mirrored[k])]
    rises = [float(louder.states[-1][key].sum() / last[key].sum()) for key in keys]
    powers = [(rise > 2) + (rise > _LOUDER**1.5) for rise in rises]
    found = zip(keys, powers, strict=True)
    shape = plain.before.shape
    return tuple(Scale(key, 1.0, last[key].shape != shape, p) for key, p in found if any(powers))


def _same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and _close(first.cpu().double(), second.cpu().double())


def _copies(plain: _Trial, moved: _Trial, pushed: _Trial) -> tuple[str, ...]:
    """`moved` began at other weights, and `pushed` was put there in mid-run."""
    shift = torch.full_like(plain.before, _SHIFT)
    if _close(pushed.before + pushed.last_step - plain.before - plain.last_step, shift):
        return ()
    own, theirs = plain.states[-1], moved.states[-1]
    alike = [key for key, value in own.items() if value.shape == shift.shape and key in theirs]
    return tuple(
        k for k in alike if own[k].is_floating_point() and _close(theirs[k] - own[k], shift)
    )


def _moment(trial: _Trial, source: Tensor) -> Moment | None:
    """The first entry of the state that adds up `source`, entry by entry."""
    for key, value in trial.states[0].items():
        if value.shape != source.shape or not value.is_floating_point():
            continue
        ratios = [state[key] / source for state in trial.states[:3]]
        first, second, third = (float(ratio.cpu().double().mean()) for ratio in ratios)
        if 0 < first < second <= third and _close(ratios[2], torch.full_like(source, third)):
            decay = round((third - second) / (second - first), 5)
            if 0 < decay <= 1:
                return Moment(key, decay, first + (second - first) / max(1 - decay, 1e-5))
    return None
