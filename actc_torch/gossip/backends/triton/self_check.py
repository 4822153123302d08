"""Trying the Triton kernels on the user's own device, against the plain backend on the CPU."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....compression import make_compressor
from ....compression.geometry import TILE
from ....parameters.layout import Layout
from ..base import Backend
from ..messages import Message
from ..operands import Guess, Push, Step, Term, Weights
from ..plain import PlainBackend
from ..staging import TRITON_VARIABLE

_SIZES = (TILE - 100, 403)  # a whole tile of two tensors, a whole block, and a part of one
_TIPPED = 0.05  # of a message's length: rounding may tip a few entries to their other level
_SEED = 2**32 - 5


def _combine(backend: Backend, w: Weights, state: Sequence[Tensor], got: list[Message]) -> None:
    gap, push, residual = state
    backend.combine(w, got, gap=gap, zeta=0.5, residual=residual, push=Push(push, 0.75, 0.25))


def _gossip(backend: Backend, w: Weights, state: Sequence[Tensor], got: list[Message]) -> None:
    gap, push, _ = state
    backend.gossip(w, got, gap=gap, zeta=0.5, rate=0.3, is_fresh=True, push=Push(push, 0.75, 0.25))


def _stagger(backend: Backend, w: Weights, state: Sequence[Tensor], got: list[Message]) -> None:
    sent, guess, residual = state[0], Guess(state[1], 1.0), state[2]
    backend.add(w.layout, w.chunk, guess.values, 1.0)
    backend.set_aside(w, sent, guess)
    backend.replace_by_mean(
        w, got, sent=sent, residual=residual, guess=guess, new_lead=2.0, trust=0.5
    )


class _Case(NamedTuple):
    """One small round. Between them, the cases run every kernel."""

    apply: Callable[[Backend, Weights, Sequence[Tensor], list[Message]], None]
    dtype: torch.dtype  # of the second tensor
    theirs: str  # the compressor of a neighbour
    own: str
    has_previous: bool = False


_CASES = [
    _Case(_combine, torch.bfloat16, "eden:2", "qsgd:7"),
    _Case(_gossip, torch.bfloat16, "qsgd:4", "eden:1", has_previous=True),
    _Case(_stagger, torch.float32, "eden:1", "eden:0.5"),
]


@functools.cache
def fault(device: torch.device) -> str:
    """What is wrong with the kernels on this device. Empty if nothing is. It compiles them all."""
    try:
        from .backend import TritonBackend
        from .kernels.rounds import IS_INTERPRETED

        if (device.type == "cpu") != IS_INTERPRETED:
            return f"TRITON_INTERPRET=1 and {TRITON_VARIABLE}=cpu work only together"
        with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
            for case in _CASES:
                expected = _run(case, PlainBackend(), torch.device("cpu"))
                if differing := _compare(expected, _run(case, TritonBackend(device), device)):
                    return f"{differing} differs from the reference's"
    except Exception as error:  # a compiler can raise anything
        return f"{type(error).__name__}: {str(error).strip()[-300:]}"
    return ""


def _run(case: _Case, backend: Backend, device: torch.device) -> list[Tensor]:
    """The message that the backend sends, decoded, and then all its state after the round."""
    generator, size = torch.Generator().manual_seed(0), sum(_SIZES)
    noise = functools.partial(torch.randn, generator=generator, dtype=torch.float32)
    tensors = [noise(_SIZES[0]).to(device), noise(_SIZES[1]).to(case.dtype).to(device)]
    layout = Layout(tensors)
    base, previous, *state = (noise(size).to(device) for _ in range(5))
    w = Weights(layout, layout.chunks[0], base, 0.8, previous if case.has_previous else None)

    def message(spec: str, seed: int) -> Message:
        """Its payload is the same for both backends, and is made without Numba."""
        payload = make_compressor(spec, fused=False).encode(noise(size), seed)
        codec = make_compressor(spec, fused=not isinstance(backend, PlainBackend))
        return Message(codec, seed, payload, 0.3)

    sent = message(case.own, _SEED)
    step = Step(w, 1.6, state[0], Term(state[1], 1.5), Term(state[2]))
    is_finite = backend.encode(step, sent).finish().finite
    decoded = make_compressor(case.own, fused=False).decode(sent.payload, size, _SEED)
    case.apply(backend, w, state, [message(case.theirs, 0), message(case.own, 1)])
    results = [each.cpu() for each in (*tensors, base, previous, *state)]
    return [decoded if is_finite else decoded * torch.nan, *results]


def _compare(expected: list[Tensor], found: list[Tensor]) -> str:
    if not (found[0] - expected[0]).norm() <= _TIPPED * expected[0].norm():
        return "a message"
    for first, second in zip(expected[1:], found[1:], strict=True):
        slack = 2**-7 if first.dtype == torch.bfloat16 else 1e-5
        if not torch.allclose(first, second, rtol=slack, atol=1e-5):
            return "the state after a round"
    return ""
