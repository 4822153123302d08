"""One step of the inner optimizer, under a GradScaler and the corrections."""

import contextlib
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._utils.devices import has_float64
from ..errors import ACTCError
from ..parameters.trainable import parameters_of
from . import dcp
from .checks import CollectiveDetector
from .optimizer import InnerOptimizer

# torch.optim's own form of the decorator, which spares `import actc_torch` the whole compiler.
never_compiled = getattr(torch, "_disable_dynamo", torch.compiler.disable)

_being_stepped: set[int] = set()  # by `id`: one optimizer may have had several wrappers
_MOST_DIRECT_STEPS = 10  # before the wrapper's first; a few may serve to fill the state


class InnerStep:
    """Calls the inner optimizer's `step`, with unscaled gradients and under the corrections."""

    def __init__(self, inner: InnerOptimizer, group: Any = None) -> None:
        """The optimizer may make collective calls within the `group` of its node."""
        self._optimizer, self._inner = inner.optimizer, inner
        self._group = group
        #: The round that will follow the next step, if one will.
        self.upcoming_round: int | None = None
        self._is_untried = False
        self._hook: Any = None

    def enable_checks(self) -> None:
        """From now on, report a step that bypasses the wrapper or makes collective calls."""
        self._is_untried = True
        if hasattr(self._optimizer, "_optimizer_step_post_hooks"):
            self._hook = _DirectStepCheck(self._optimizer)
            weakref.finalize(self, self._hook.remove_if_used)

    def close(self) -> None:
        if self._hook is not None:
            self._hook.remove()

    @contextlib.contextmanager
    def _ours(self) -> Iterator[None]:
        _being_stepped.add(id(self._optimizer))
        try:
            yield
        finally:
            _being_stepped.discard(id(self._optimizer))

    def _corrected_scope(self) -> contextlib.AbstractContextManager[None]:
        return self._inner.around_step(self.upcoming_round)

    def __call__(
        self, found_inf: Tensor | None, scale: Tensor | None, *args: Any, **kw: Any
    ) -> Any:
        """`scale` is None after `GradScaler.unscale_`."""
        with self._ours():
            if self._is_untried:
                return self._first(found_inf, scale, *args, **kw)
            return self._unscaled(found_inf, scale, *args, **kw)

    @never_compiled
    def _first(self, found_inf: Tensor | None, scale: Tensor | None, closure: Any = None) -> Any:
        self._is_untried = found_inf is not None and bool(found_inf.item())
        detector = CollectiveDetector(self._optimizer, self._group)
        closures = () if closure is None else (detector.ignoring(closure),)
        with detector.watching():
            return self._unscaled(found_inf, scale, *closures)

    def _unscaled(
        self, found_inf: Tensor | None, scale: Tensor | None, *args: Any, **kwargs: Any
    ) -> Any:
        inner, corrected = self._optimizer, self._inner.changes_the_step
        unscales_itself = getattr(inner, "_step_supports_amp_scaling", False) and not corrected
        if found_inf is not None and unscales_itself:
            vars(inner).update(grad_scale=scale, found_inf=found_inf)
            try:
                return inner.step(*args, **kwargs)
            finally:
                del vars(inner)["grad_scale"], vars(inner)["found_inf"]
        if found_inf is not None and found_inf.item():
            vars(inner)["_opt_called"] = True  # or its scheduler would warn of a missing step
            return None
        if scale is not None:
            inverse = (scale.double() if has_float64(scale.device) else scale).reciprocal().float()
            with torch.no_grad():
                for grad in {p.grad for p in parameters_of(inner)}:
                    if grad is not None:
                        grad.mul_(inverse.to(grad.device))
        return self._corrected(*args, **kwargs) if corrected else inner.step(*args, **kwargs)

    @never_compiled
    def _corrected(self, closure: Callable[[], Any] | None = None) -> Any:
        inner = self._optimizer
        if closure is None:
            with self._corrected_scope():
                return inner.step()
        if hasattr(inner, "second_step"):  # sharpness-aware: its closure gives a second gradient
            return self._corrected_after(closure)
        # The corrections need the gradients first. Optimizers that evaluate a closure more than
        # once cannot step without one, and so get no corrections.
        with torch.enable_grad():
            loss = closure()
        with self._corrected_scope():
            return inner.step(lambda: loss)

    def _corrected_after(self, closure: Callable[[], Any]) -> Any:
        with contextlib.ExitStack() as stack:

            def evaluate() -> Any:
                stack.close()
                loss = closure()
                stack.enter_context(self._corrected_scope())
                return loss

            return self._optimizer.step(evaluate)

    def through(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call another method of the optimizer that steps, such as `second_step`."""
        with self._ours(), self._corrected_scope():
            return method(*args, **kwargs)


class _DirectStepCheck:
    """A hook on the inner optimizer. It outlives a wrapper that is dropped unused."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._handle = optimizer.register_step_post_hook(self._after_step)
        self._direct_steps, self._is_wrapper_used = 0, False

    def _after_step(self, optimizer: Optimizer, *_: Any) -> None:
        if id(optimizer) in _being_stepped:
            self._is_wrapper_used = True
        elif not dcp.is_calling():
            self._direct_steps += 1
            message = (
                f"{type(optimizer).__name__}.step() was called directly, and such a step sends "
                "nothing. Step the optimizer that actc.wrap returned"
            )
            if self._direct_steps >= _MOST_DIRECT_STEPS and not self._is_wrapper_used:
                raise ACTCError(
                    f"{message}, as in optimizer = actc.wrap(optimizer, model). So far each agent "
                    "has trained alone."
                )
            warnings.warn(f"{message}.", RuntimeWarning, stacklevel=3)

    def remove(self) -> None:
        self._handle.remove()

    def remove_if_used(self) -> None:
        if self._is_wrapper_used:
            self.remove()
