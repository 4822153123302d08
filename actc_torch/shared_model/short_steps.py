"""The inner optimizer's part under the shared model: shorter steps, other betas, and no decay.

`equations.py` says why.
"""

import contextlib
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..inner.groups import scaled_rates
from ..inner.optimizer import Correction, InnerOptimizer
from ..inner.state_entries import find_entry
from ..inner.traits import Moment, Traits
from ..parameters.kinds import local
from .fragments import TensorShape
from .gradient_sizes import DECAY, GradientSizes
from .rates import TensorKind, most_first_decay, outer_rates, second_decay

# Without a model to ask, a matrix with so many rows, and this many times its columns, is taken for
# an embedding.
_VOCABULARY, _TALL, _NARROWEST = 4096, 6, 65  # the last keeps LoRA's factors out


def classify(
    tensors: Sequence[Tensor],
    traits: Mapping[int, Traits],
    model: nn.Module | None = None,
    mix_moments: bool = False,
    lookups: Collection[int] = (),
    track_gradients: bool = False,
) -> list[TensorKind]:
    """`traits` and `lookups` are by the `id` of each tensor that an optimizer steps."""
    tables = _embeddings(model) if model is not None else None
    kinds = []
    for tensor in tensors:
        held, own = local(tensor), traits.get(id(tensor), Traits())
        is_table = _looks_like_embedding(tensor) if tables is None else id(tensor) in tables
        dims = tuple(n for n in held.shape if n != 1)
        is_matrix = len(dims) > 1 and not is_table
        if held.is_complex():
            dims = (*dims, 2)
        is_float64 = held.dtype in (torch.float64, torch.complex128)
        # Half precision would round a shorter step away. Muon and its kin do best at full length.
        can_shorten = (own.linear or (own.scalable and bool(own.second_moment))) and (
            torch.finfo(held.dtype).bits >= 32 and not (own.copies or own.finds_its_rate)
        )
        has_moment = mix_moments and bool(own.second_moment) and not held.is_complex()
        is_lookup = has_moment and id(tensor) in lookups and len(dims) == 2
        has_moment |= track_gradients and bool(own.divisor) and not held.is_complex()
        needs_sizes = track_gradients and own.normalises and held.numel() > 0
        needs_sizes &= not (own.second_moment or own.divisor or own.copies or held.is_complex())
        kinds.append(
            TensorKind(
                TensorShape(dims or (1,), is_matrix, is_float64),
                held.device,
                is_shortened=is_matrix and can_shorten,
                owner_decays=(is_matrix or is_lookup) and own.scalable and own.decoupled_decay,
                has_moment=has_moment,
                is_adaptive=bool(own.second_moment),
                is_lookup=is_lookup,
                is_linear=own.linear,
                needs_sizes=needs_sizes,
            )
        )
    # The last may be an output layer. Weights on hidden matrices cost Muon a little quality.
    for position in [k for k, kind in enumerate(kinds) if kind.shape.is_matrix][:-1]:
        kinds[position] = kinds[position]._replace(needs_sizes=False)
    return kinds


def kinds_under(
    inner: InnerOptimizer | None, tensors: Sequence[Tensor], model: nn.Module | None
) -> list[TensorKind]:
    """`classify`, for the tensors of an optimizer or for plain ones."""
    if inner is None:
        return classify(tensors, {}, model)
    mixes, tracks = (name in inner.wanted for name in ("mix_moments", "track_gradients"))
    return classify(tensors, inner.traits(), model, mixes, inner.lookups(), tracks)


def _embeddings(model: nn.Module) -> set[int]:
    """The `id` of each embedding table, and of each output layer that has the shape of one.

    Their rows are used at very different rates, and orthogonalising them harms training.
    """
    tables = [m.weight for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag)]
    layers = [m.weight for m in model.modules() if isinstance(m, nn.Linear)]
    shapes = {table.shape for table in tables}
    heads = [w for w in layers if w.shape in shapes and (w is layers[-1] or len(w) >= _VOCABULARY)]
    return set(map(id, [*tables, *heads]))


def _looks_like_embedding(tensor: Tensor) -> bool:
    columns = math.prod(tensor.shape[1:])
    is_tall = tensor.dim() == 2 and len(tensor) >= max(_VOCABULARY, _TALL * columns)
    return is_tall and columns >= _NARROWEST


def _has_decay(moment: Moment | None, beta: float) -> bool:
    return moment is not None and abs(moment.decay - beta) < 1e-3


class SecondMoment(NamedTuple):
    """An optimizer's second moment of one tensor, with what its bias correction needs."""

    values: Tensor
    decay: float
    steps: Tensor  # 0 if it is not corrected. It may be on a device, where reading it would wait.
    is_root: bool = False  # the moment is the square of the values
    is_factored: bool = False  # all entries of a row have one value


class ShortSteps(Correction):
    """Scales the inner optimizer's rates and decays, and reads what the owners need from it."""

    def __init__(
        self,
        inner: InnerOptimizer,
        tensors: Sequence[Tensor],
        kinds: Sequence[TensorKind],
        agents: int,
        cycle: int,
    ) -> None:
        traits = inner.traits()
        inner.follow_usage(tensors, agents, has_owners=True)
        self._optimizer, self._tensors, self._traits = inner.optimizer, tensors, traits
        self._forget_state, self.sizes = inner.forget_state, GradientSizes(tensors, kinds)
        self._factors: dict[int, float] = {}
        self._decay_factors: dict[int, float] = {}
        self._positions: dict[int, int] = {}  # of the tensors whose decay the owner applies
        for position, (tensor, kind) in enumerate(zip(tensors, kinds, strict=True)):
            rates, own = outer_rates(kind, agents, cycle), traits.get(id(tensor), Traits())
            if kind.is_shortened:
                self._factors[id(tensor)] = rates.a
            if kind.owner_decays:
                self._decay_factors[id(tensor)], self._positions[id(tensor)] = 0.0, position
            elif own.scalable and own.decoupled_decay:  # the outer step multiplies it again
                self._decay_factors[id(tensor)] = 1 / rates.gain
        self._decays = np.zeros(len(tensors))
        #: For the `id` of a tensor under Adam or its kin, the decay of its second moment.
        self._memories: dict[int, float] = {}
        #: For the `id` of a tensor, the most that each of its group's first `betas` may be.
        self._limits: dict[int, tuple[float, ...]] = {}
        for group in inner.optimizer.param_groups:
            own = next((traits.get(id(each)) for each in group["params"]), None) or Traits()
            betas, keys = group.get("betas", ()), list(map(id, group["params"]))
            if len(betas) < 2 or isinstance(betas[0], Tensor):
                continue
            most = most_first_decay(agents, cycle, is_adam=bool(own.second_moment))
            if _has_decay(own.second_moment, betas[1]) and not own.copies:
                self._memories |= dict.fromkeys(keys, second_decay(float(betas[1]), agents))
                self._limits |= dict.fromkeys(keys, (most,))
            elif own.normalises and not own.second_moment:
                is_lion = _has_decay(own.momentum, betas[1]) and not own.scales
                self._limits |= dict.fromkeys(keys, (most, most) if is_lion else (most,))

    @property
    def changes_the_step(self) -> bool:
        return bool(self._factors or self._decay_factors or self._limits or self.sizes.means)

    def before_step(self, round_: int | None) -> None:
        self.sizes.observe()

    def forget_state(self) -> None:
        self._forget_state()
        self.sizes.forget()

    @contextlib.contextmanager
    def around_step(self, round_: int | None) -> Iterator[None]:
        for group in self._optimizer.param_groups if self._positions else ():
            stepped = [id(tensor) for tensor in group["params"] if tensor.grad is not None]
            if known := self._positions.keys() & stepped:
                positions = np.fromiter(map(self._positions.__getitem__, known), int, len(known))
                self._decays[positions] += float(group["lr"]) * float(group["weight_decay"])
        scaled = scaled_rates(self._optimizer, self._factors, self._decay_factors)
        with self._other_betas(), scaled if self.changes_the_step else contextlib.nullcontext():
            yield

    @contextlib.contextmanager
    def _other_betas(self) -> Iterator[None]:
        with contextlib.ExitStack() as undoing:
            for group in self._optimizer.param_groups if self._limits else ():
                if group["params"] and (limits := self._limits.get(key := id(group["params"][0]))):
                    undoing.callback(group.update, betas=(given := group["betas"]))
                    betas = [*map(min, given, limits), *given[len(limits) :]]
                    group["betas"] = betas[0], self._memories.get(key, betas[1]), *betas[2:]
            yield

    def take_decays(self) -> np.ndarray:
        """For each tensor, the decay that the optimizer has left out since the last call."""
        decays, self._decays = self._decays, np.zeros(len(self._tensors))
        return decays

    def moment(self, position: int) -> SecondMoment | None:
        """A tensor's second moment or what stands in for it, once the optimizer has one."""
        tensor = self._tensors[position]
        state = self._optimizer.state.get(tensor, {})
        traits = self._traits.get(id(tensor), Traits())
        if (sizes := self.sizes.of(position)) is not None:
            count = torch.tensor(self.sizes.steps[position], dtype=torch.float64, device="cpu")
            return SecondMoment(sizes, DECAY, count, is_factored=True)
        if (moment := traits.second_moment) is None:
            return self._stand_in(tensor, traits)
        if (entry := find_entry(self._optimizer, tensor, moment.key)) is None:
            return None
        if not isinstance(steps := state.get("step"), Tensor):
            steps = torch.tensor(float(steps or 0), dtype=torch.float64, device="cpu")
        return SecondMoment(
            entry.whole(), self._memories.get(id(tensor), moment.decay), local(steps)
        )

    def _stand_in(self, tensor: Tensor, traits: Traits) -> SecondMoment | None:
        if (scale := traits.divisor) is None:
            return None
        steps, is_root = torch.zeros((), dtype=torch.float64, device="cpu"), scale.power == 1
        if not scale.is_factored:
            entry = find_entry(self._optimizer, tensor, scale.key)
            return SecondMoment(entry.whole(), 1.0, steps, is_root) if entry else None
        rows, held = self._optimizer.state.get(tensor, {}).get(scale.key), local(tensor)
        if rows is None or held.dim() != 2 or (rows := local(rows)).numel() != len(held):
            return None
        return SecondMoment(rows.view(-1, 1).expand(held.shape), 1.0, steps, is_root, True)
