"""Making `torch.nn.utils.clip_grad_norm_` clip by the norm of the agents' mean gradient.

torch has no hook for it. So the function that it calls to scale the gradients is replaced, by one
that changes nothing for parameters that no wrapped optimizer trains.
"""

import functools
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from torch import Tensor
from torch.nn.utils import clip_grad

from ..inner.step import never_compiled


class Listener(Protocol):
    """An optimizer's side of clipping, which is asked before any gradient is scaled."""

    built_at: int

    def before_clipping(
        self, parameters: Sequence[Tensor], most: float, norm: Tensor | None
    ) -> Tensor | None:
        """The norm to clip by in place of `norm`, if it has one. None means that another has."""


_listeners: "weakref.WeakSet[Listener]" = weakref.WeakSet()


def listen(listener: Listener) -> None:
    _install()
    _listeners.add(listener)


def stop_listening(listener: Listener) -> None:
    _listeners.discard(listener)


@functools.cache
def _install() -> None:
    scale = clip_grad._clip_grads_with_norm_

    @functools.wraps(scale)
    def clip(parameters: Tensor | Iterable[Tensor], most: float, norm: Tensor, *rest: Any) -> None:
        listed = [parameters] if isinstance(parameters, Tensor) else list(parameters)
        scale(listed, most, _norm_to_clip_by(listed, most, norm), *rest)

    clip_grad._clip_grads_with_norm_ = clip  # type: ignore[assignment]


@never_compiled
def _norm_to_clip_by(parameters: Sequence[Tensor], most: float, norm: Tensor) -> Tensor:
    estimate = None
    for listener in sorted(_listeners, key=lambda each: each.built_at):
        answer = listener.before_clipping(parameters, most, norm if estimate is None else None)
        estimate = answer if estimate is None else estimate
    return norm if estimate is None else estimate
