"""The one-line change to a training loop."""

import contextlib
import gc
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .communicator import ACTCCommunicator, Stats
from .corrections.inner import InnerCorrections
from .engine.snapshot import Snapshot
from .errors import ACTCError
from .monitor import Monitor
from .options import Options, check_names, takes_options
from .parameters.naming import in_order
from .topology import Topology

# Centred RMSprop subtracts the last from its second moment, so the two go together.
_SECOND_MOMENTS = ("exp_avg_sq", "max_exp_avg_sq", "square_avg", "grad_avg")
# torch.optim's own form of the decorator, which spares `import actc_torch` the whole compiler.
_never_compiled = getattr(torch, "_disable_dynamo", torch.compiler.disable)


class ACTCOptimizer(Optimizer):
    """Wraps any optimizer: after its step, the change is compressed, sent and combined.

    With no options it runs the paper's recursion; `wrap` picks better ones. With `model`,
    parameters are matched by name, and all of rank 0's model is copied at the start.

    `recursions/` has the equations. The learning rate keeps its meaning: it is the paper's
    mu * zeta. Building the optimizer is collective, and starts `torch.distributed` from torchrun's
    environment if need be. With no such environment it behaves exactly as the inner optimizer.

    >>> import torch
    >>> model = torch.nn.Linear(2, 1)
    >>> optimizer = ACTCOptimizer(torch.optim.SGD(model.parameters(), lr=0.05))
    >>> model(torch.ones(2)).backward()
    >>> optimizer.step()
    >>> optimizer.steps
    1
    """

    # GradScaler then calls step() even after an overflow, so that this agent still exchanges.
    _step_supports_amp_scaling = True

    @takes_options(has_optimizer=True)
    def __init__(
        self, optimizer: Optimizer, *args: Any, model: nn.Module | None = None, **options: Any
    ) -> None:
        check_inner(optimizer, model)
        # Optimizer.__init__ would make groups and state of its own; only its hooks are wanted.
        self.optimizer = optimizer
        for event in ("step", "state_dict", "load_state_dict"):
            for when in ("pre", "post"):
                setattr(self, f"_optimizer_{event}_{when}_hooks", OrderedDict())
        check_names(options, "ACTCOptimizer")
        self.options = chosen = Options(*args, **options)
        self._model, self._corrections = model, InnerCorrections(optimizer, chosen)
        self.communicator = ACTCCommunicator._for_optimizer(
            chosen, *self._parameters(), model, self._corrections
        )
        self._exchanged: set[int] | None = None  # settled at the first step
        self.monitor: Monitor | None = None
        if chosen.log_dir is not None:
            self.log_to(chosen.log_dir)

    # ---- the inner optimizer's interface. Loading a state replaces these, so they are looked up.

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        return self.optimizer.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self.optimizer.param_groups = groups

    @property
    def state(self) -> Any:  # type: ignore[override]
        return self.optimizer.state

    @state.setter
    def state(self, state: Any) -> None:
        self.optimizer.state = state

    @property
    def defaults(self) -> dict[str, Any]:  # type: ignore[override]
        return self.optimizer.defaults

    @defaults.setter
    def defaults(self, defaults: dict[str, Any]) -> None:
        self.optimizer.defaults = defaults

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """After the first step, follow it with `resync()` on every agent."""
        self.optimizer.add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """The inner step, then a round if one is due. Returns what the inner step returned."""
        args: tuple[Any, ...] = (self,) if closure is None else (self, closure)
        kwargs: dict[str, Any] = {}
        for before in self._optimizer_step_pre_hooks.values():
            args, kwargs = before(self, args, kwargs) or (args, kwargs)
        self._prepare()
        loss = self._inner_step(*args[1:], **kwargs)
        self._communicate()
        for after in self._optimizer_step_post_hooks.values():
            after(self, args, kwargs)
        return loss

    def _inner_step(self, *args: Any, **kwargs: Any) -> Any:
        inner, found_inf = self.optimizer, getattr(self, "found_inf", None)
        scale = getattr(self, "grad_scale", None)  # None after GradScaler.unscale_()
        corrected = self._corrections.read_gradients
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
            inverse = scale.double().reciprocal().float()
            with torch.no_grad():
                for grad in {p.grad for group in inner.param_groups for p in group["params"]}:
                    if grad is not None:
                        grad.mul_(inverse.to(grad.device))
        return self._corrected_step(*args, **kwargs) if corrected else inner.step(*args, **kwargs)

    @_never_compiled
    def _corrected_step(self, closure: Callable[[], Any] | None = None) -> Any:
        # The corrections need the gradients first. Optimizers that evaluate a closure more than
        # once cannot step without one, and so get no corrections.
        with torch.enable_grad():
            loss: Any = None if closure is None else closure()
        with self._corrections.around_step():
            return self.optimizer.step() if closure is None else self.optimizer.step(lambda: loss)

    def _parameters(self) -> tuple[list[Tensor], list[Tensor]]:
        every = [p for group in self.param_groups for p in group["params"]]
        frozen = [p for p in every if not p.requires_grad and p.is_floating_point()]
        return [p for p in every if p.requires_grad], frozen

    @_never_compiled
    def _prepare(self) -> None:
        self.communicator.check_not_averaging("step()")
        if self.world_size == 1:
            return
        if self._exchanged is None or self.communicator.awaits_prepare:
            trainable, frozen = self._parameters()
            self.communicator.prepare(trainable, frozen)
            self._settle_on(trainable)
        elif any(
            p.requires_grad and id(p) not in self._exchanged
            for group in self.param_groups
            for p in group["params"]
        ):
            raise ACTCError(
                "A parameter was added or unfrozen after the first step. Call optimizer.resync() "
                "on every agent right after the change."
            )

    def _settle_on(self, trainable: list[Tensor]) -> None:
        first, self._exchanged = self._exchanged is None, set(map(id, trainable))
        if first and self.world_size > 1 and _is_under_ddp(self._exchanged):
            warnings.warn(
                "The model is also wrapped in DistributedDataParallel, which sends whole gradients "
                "at every step and so undoes ACTC's saving. Remove DDP; docs/frameworks.md shows "
                "how for Lightning and Accelerate.",
                RuntimeWarning,
                stacklevel=2,
            )

    @_never_compiled
    def _communicate(self) -> None:
        self.communicator.step()
        if self.monitor is not None:
            self.monitor.after_step()

    def state_dict(self) -> dict[str, Any]:
        """The inner state dict, plus this agent's own under "actc". It does not communicate."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        state = {**self.optimizer.state_dict(), "actc": self.communicator.state_dict()}
        for after in self._optimizer_state_dict_post_hooks.values():
            state = after(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load what this rank saved, or a plain optimizer's state. It does not communicate."""
        state = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state = before(self, state) or state
        if (own := state.pop("actc", None)) is not None:
            Snapshot.from_dict(own, self.rank, self.world_size)  # before anything is changed
        self.optimizer.load_state_dict(state)
        if own is not None:
            self.communicator.load_state_dict(own)
        if self.monitor is not None and self.communicator.awaits_prepare:
            self.monitor.rewind()
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError(
            "An ACTCOptimizer holds connections and cannot be copied. Use state_dict()."
        )

    def __repr__(self) -> str:
        return f"ACTCOptimizer({self.topology!r}, zeta={self.zeta:g}) around {self.optimizer!r}"

    # ---- collective calls: every agent makes them, after the same step

    @contextlib.contextmanager
    def averaged(self, model: nn.Module | None = None) -> Iterator[None]:
        """Inside, the model is the mean over the agents, float buffers included."""
        extra = self._parameters()[0]
        model = self._model if model is None else model
        if model is not None:
            extra += [p for p in model.parameters() if p.requires_grad]
            extra += [b for b in model.buffers() if b.is_floating_point() and not b.is_sparse]
        with self.communicator.averaged(in_order(extra, self._model)):
            yield

    def resync(self) -> None:
        """Start again from the current parameters, which are shared once, uncompressed."""
        trainable, frozen = self._parameters()
        self.communicator.resync(trainable, frozen)
        self._settle_on(trainable)

    def join(self) -> None:
        """This agent has no more data: relay for the others until every agent has joined."""
        self._prepare()
        self.communicator.join()

    def share_moments(self) -> None:
        """Average the second moments of Adam and its kin. It costs as much as a DDP step.

        `mix_moments=True` does the same all the time, along the graph and compressed.
        """
        every = in_order((p for group in self.param_groups for p in group["params"]), self._model)
        states = [self.state.get(p, {}) for p in every]
        moments = {
            f"{position}/{name}": state[name]
            for position, state in enumerate(states)
            for name in _SECOND_MOMENTS
            if name in state
        }
        # A parameter that has had no gradient on some agent has no state there.
        common = set(moments).intersection(*self.gather(list(moments)).values())
        self.communicator.average(moments[key] for key in sorted(common))

    def gather(self, value: Any = None) -> dict[int, Any]:
        """A JSON value from each agent that is present, by rank."""
        return self.communicator.gather(value)

    # ---- local calls

    @property
    def rank(self) -> int:
        return self.communicator.rank

    @property
    def world_size(self) -> int:
        """The number of agents that the run was started with."""
        return self.communicator.world_size

    @property
    def members(self) -> list[int]:
        """The ranks that are present now."""
        return self.communicator.members

    @property
    def steps(self) -> int:
        """Steps so far. A resumed or rejoined agent continues the count, so drive loops by it."""
        return self.communicator.steps

    @property
    def zeta(self) -> float:
        return self.communicator.zeta

    @property
    def beta(self) -> float:
        """0 without drift correction."""
        return self.communicator.beta

    @property
    def topology(self) -> Topology:
        return self.communicator.topology

    @property
    def should_stop(self) -> bool:
        """True on every agent after the one step that a `request_stop()` settled on."""
        return self.communicator.should_stop

    def request_stop(self) -> None:
        """Ask all agents to pause at a common step a few rounds on. Safe in a signal handler."""
        self.communicator.request_stop()

    def stats(self) -> Stats:
        return self.communicator.stats()

    def log_to(self, log_dir: str | PathLike[str]) -> Monitor:
        """Write TensorBoard charts from now on, as `log_dir` does."""
        if self.monitor is not None:
            self.monitor.close()
        self.monitor = Monitor(log_dir, self.communicator)
        weakref.finalize(self, self.monitor.close)
        return self.monitor

    def close(self) -> None:
        """Flush the charts and leave the network. It happens by itself when the process ends."""
        if self.monitor is not None:
            self.monitor.close()
        self.communicator.close()


def check_inner(optimizer: Any, model: Any) -> None:
    if not isinstance(optimizer, Optimizer) or isinstance(optimizer, ACTCOptimizer):
        raise TypeError(
            f"ACTCOptimizer wraps a plain optimizer, not {type(optimizer).__name__}. Write "
            "actc.wrap(torch.optim.AdamW(model.parameters(), lr=3e-4), model)."
        )
    if model is None:
        return
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"The model must be an nn.Module, not {type(model).__name__}. Options go by keyword."
        )
    held = set(map(id, model.parameters()))
    if not any(id(p) in held for group in optimizer.param_groups for p in group["params"]):
        raise ValueError(
            "The model holds none of the optimizer's parameters. Pass the one that it trains."
        )


def _is_under_ddp(parameters: set[int]) -> bool:
    # A parameter does not know its wrapper, so look for one. This runs once.
    ddp = nn.parallel.DistributedDataParallel
    kinds = {ddp, *ddp.__subclasses__()}
    wrappers = [candidate for candidate in gc.get_objects() if type(candidate) in kinds]
    return any(id(p) in parameters for wrapper in wrappers for p in wrapper.parameters())
