"""A stand-in for torch's `DistributedDataParallel`, so that code written for it runs as it is."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.utils import _to_kwargs

from ..cluster.node.wrappers import ranks_of
from ..cluster.rendezvous import identity
from ..errors import ACTCError
from ..inner.step import never_compiled
from ..parameters.buffers import unbroadcast
from .common_model import shared_models
from .held_model import HeldModel
from .optimizer import ACTCOptimizer, optimizers_of

_TorchDDP = nn.parallel.DistributedDataParallel


class DistributedDataParallel(nn.Module):
    """Takes the arguments of torch's class, and sends nothing: the wrapped optimizer does that.

    Like torch's, it has `module`, `no_sync()`, `require_backward_grad_sync` and `join()`. In
    evaluation mode and without gradients it runs the shared model, where the agents keep one. That
    stays in `module` until training goes on, so a checkpoint holds what was evaluated.

    >>> model = DistributedDataParallel(torch.nn.Linear(2, 1))
    >>> with model.no_sync():
    ...     model(torch.ones(2)).backward()
    >>> list(model.state_dict())
    ['module.weight', 'module.bias']
    """

    _set_params_and_buffers_to_ignore_for_model = staticmethod(
        _TorchDDP._set_params_and_buffers_to_ignore_for_model
    )

    def __init__(
        self,
        module: nn.Module,
        device_ids: Sequence[int | torch.device] | None = None,
        output_device: int | torch.device | None = None,
        dim: int = 0,
        broadcast_buffers: bool | None = None,
        init_sync: bool = True,
        process_group: dist.ProcessGroup | None = None,
        bucket_cap_mb: float | None = None,
        find_unused_parameters: bool = False,
        check_reduction: bool = False,
        gradient_as_bucket_view: bool = False,
        static_graph: bool = False,
        delay_all_reduce_named_params: Any = None,
        param_to_hook_all_reduce: Any = None,
        mixed_precision: Any = None,
        device_mesh: Any = None,
        skip_all_reduce_unused_params: bool = False,
        bucket_cap_mb_list: Sequence[int] | None = None,
        batched_grad_copy: bool = False,
        forward_sync_buffers: bool | None = None,
    ) -> None:
        super().__init__()
        if mixed_precision is not None:
            raise ValueError("mixed_precision is not supported. Use torch.autocast instead.")
        if device_ids is not None and len(device_ids) > 1:
            raise ValueError("device_ids can only be None or hold one device, as under DDP.")
        self.module, self.dim = module, dim
        self.device_ids = list(device_ids) if device_ids else None
        self.output_device = (
            device_ids[0] if device_ids and output_device is None else output_device
        )
        self.find_unused_parameters, self.static_graph = find_unused_parameters, static_graph
        self.gradient_as_bucket_view = gradient_as_bucket_view
        self.require_backward_grad_sync = self.require_forward_param_sync = True
        wanted = broadcast_buffers if forward_sync_buffers is None else forward_sync_buffers
        self.broadcast_buffers = self.forward_sync_buffers = wanted is not False
        if wanted is False:
            unbroadcast.update(module.modules())
        self._group = process_group if device_mesh is None else device_mesh.get_group()
        self._held, self._is_checked = HeldModel(), False
        # The optimizers' steps when a forward pass last built a graph, and when one last evaluated.
        self._steps_at_last_graph = self._evaluated_at = -1

    @property
    def process_group(self) -> dist.ProcessGroup | None:
        return self._group or dist.group.WORLD

    @property
    def device(self) -> torch.device:
        return next(self.module.parameters()).device

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_held": HeldModel(), "_group": None}  # type: ignore[no-untyped-call]

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        self._choose_weights(torch.is_grad_enabled())
        if self.device_ids and (args or kwargs):
            (args,), (kwargs,) = _to_kwargs(args, kwargs, self.device, False)
        return self.module(*args, **kwargs)

    @never_compiled
    def _choose_weights(self, builds_a_graph: bool) -> None:
        if builds_a_graph or self.module.training:
            self._held.release()
        if builds_a_graph:
            optimizers = optimizers_of(self.module)
            self._steps_at_last_graph = sum(each.steps for each in optimizers)
            if not self._is_checked and self.module.training:
                self._check(optimizers)
        elif not self.module.training:
            optimizers = optimizers_of(self.module)
            steps = sum(each.steps for each in optimizers)
            if steps != self._evaluated_at:
                # A pass in every step is part of training, and swapping would slow it.
                is_habit = 0 < steps - self._evaluated_at <= len(optimizers) < steps
                self._evaluated_at = steps
                # Between a forward pass and its step, the backward pass needs the own weights.
                if not is_habit and steps != self._steps_at_last_graph:
                    self._held.hold(optimizers, functools.partial(shared_models, latest=True))

    def _check(self, optimizers: Sequence[ACTCOptimizer]) -> None:
        ranks = ranks_of(self._group) if self._group else list(range(identity()[1]))
        is_trained = any(p.requires_grad for p in self.module.parameters())
        if len(ranks) > 1 and is_trained and not optimizers:
            raise ACTCError(
                "This DistributedDataParallel sends nothing, and no wrapped optimizer trains its "
                "model. Before the loop, add: optimizer = actc.wrap(optimizer, model)"
            )
        for optimizer in optimizers if self._group else ():
            if (optimizer._tracker.placement.agents or ranks_of(None)) != ranks:
                raise ACTCError(
                    f"The model was given the process group of ranks {ranks}, and its optimizer "
                    "was not. Pass it there too: actc.wrap(optimizer, model, group=process_group)"
                )
        self._is_checked = True

    @contextlib.contextmanager
    def no_sync(self) -> Iterator[None]:
        """It changes only the attribute, because no backward pass communicates."""
        before, self.require_backward_grad_sync = self.require_backward_grad_sync, False
        try:
            yield
        finally:
            self.require_backward_grad_sync = before

    @contextlib.contextmanager
    def join(
        self,
        divide_by_initial_world_size: bool = True,
        enable: bool = True,
        throw_on_early_termination: bool = False,
    ) -> Iterator[None]:
        """At the end of the block, relay for the agents that still have data."""
        if enable and (throw_on_early_termination or not divide_by_initial_world_size):
            raise ValueError(
                "join() supports only DDP's default, in which an agent without data takes steps of "
                "length 0. To stop all agents early, call optimizer.request_stop()."
            )
        if enable and len(optimizers_of(self.module)) > 1:
            raise ValueError(
                "join() needs a model with one wrapped optimizer, since each would wait for the "
                "other. Give all agents as many batches, or call skip_step() on each optimizer."
            )
        yield
        for optimizer in optimizers_of(self.module) if enable else ():
            optimizer.join()

    def join_hook(self, **_: Any) -> None:
        raise TypeError(
            "torch's Join makes a collective call in every step. Use `with model.join():`."
        )

    def register_comm_hook(self, state: Any, hook: Any) -> None:
        raise TypeError(
            "No gradients are sent, so a communication hook would never run. Remove it; "
            "actc.wrap compresses what it sends."
        )
