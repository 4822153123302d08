"""`ACTCOptimizer`, the wrapper that a training loop steps in place of its own optimizer."""

import contextlib
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.optim import Optimizer

from .._utils.quota import given_copies
from ..cluster.rendezvous import group_timeout
from ..inner import dcp
from ..inner.step import never_compiled
from ..inner.weight_copies import has_modes
from ..options import DECLARATIONS, Options, check_names, takes_options, unpinned_options
from ..parameters.kinds import is_shard
from ..parameters.trainable import parameters_of
from ..topology import Topology
from .agent.snapshot import UNCHECKED, Snapshot
from .agent.status import Stats
from .averaging import Averaging
from .loop import Loop
from .monitor import Monitor
from .parameter_tracker import ParameterTracker, trackers_of
from .shared_model import editing_shared_model, showing_shared_model

T = TypeVar("T")

# Centred RMSprop subtracts the last from its second moment, so the two go together.
_SECOND_MOMENTS = ("exp_avg_sq", "max_exp_avg_sq", "square_avg", "grad_avg")
_SCALER_NAMES = ("found_inf", "grad_scale")  # what GradScaler sets during a step


_optimizers: "weakref.WeakKeyDictionary[ParameterTracker, weakref.ref[ACTCOptimizer]]" = (
    weakref.WeakKeyDictionary()
)


def optimizers_of(model: nn.Module) -> list["ACTCOptimizer"]:
    """The open wrapped optimizers that train a part of the model, from the oldest on."""
    found = (_optimizers[tracker]() for tracker in trackers_of(model))
    return [optimizer for optimizer in found if optimizer is not None]


class ACTCOptimizer(Optimizer):
    """Wraps any optimizer: after its step, the change is compressed, sent and combined.

    With no options it runs the paper's recursion; `wrap` picks better ones. With `model`,
    parameters are matched by name, and all of rank 0's model is copied at the start.

    The learning rate keeps its meaning: it is the paper's mu * zeta. Building the optimizer is
    collective, and starts `torch.distributed` from torchrun's environment if need be. With no such
    environment it behaves exactly as the inner optimizer.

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
        given_copies()  # a bad one fails now, and not when the tuner takes the shared model
        chosen = Options(*args, **options)
        given = dict(zip(DECLARATIONS, args, strict=False)) | options
        # Under "continue" an agent that is alive is waited for anyway, and the dead must not be.
        if "timeout" not in given and chosen.on_failure == "raise":
            chosen = replace(chosen, timeout=max(chosen.timeout, group_timeout(chosen.group)))
        if chosen.is_tuned and chosen.tuned is None:
            # Timing alone never takes this class to the shared-model recursion, as it does `wrap`.
            tuned = unpinned_options(given, with_cycles=chosen.bit_budget is not None)
            chosen = replace(chosen, tuned=tuned)
        self._tracker = ParameterTracker(optimizer, chosen, model)
        self._averaging = Averaging(self._tracker)
        self.communicator, self._loop = self._tracker.communicator, Loop(self._tracker)
        self.monitor: Monitor | None = None
        _optimizers[self._tracker] = weakref.ref(self)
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
        with self._tracker.gradients.discarding():
            self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """After the first step, follow it with `resync()` on every agent."""
        self.optimizer.add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """The inner step, then a round if one is due. Returns what the inner step returned."""
        if self._is_filling_state():
            return self.optimizer.step()
        args: tuple[Any, ...] = (self,) if closure is None else (self, closure)
        kwargs: dict[str, Any] = {}
        for before in self._optimizer_step_pre_hooks.values():
            args, kwargs = before(self, args, kwargs) or (args, kwargs)
        self._tracker.before_step()
        scaling = (vars(self).get(name) for name in _SCALER_NAMES)
        loss = self._tracker.inner_step(*scaling, *args[1:], **kwargs)
        if isinstance(loss, Tensor) and loss.numel() == 1:  # a closure's
            self.report(loss=loss)
        self._communicate()
        for after in self._optimizer_step_post_hooks.values():
            after(self, args, kwargs)
        return loss

    def skip_step(self) -> None:
        """In place of `step()`: leave the gradients unused, and still exchange with the others."""
        self._tracker.before_step()
        self._communicate()

    @never_compiled
    def _is_filling_state(self) -> bool:
        return dcp.is_filling_state(self.optimizer)

    @never_compiled
    def _communicate(self) -> None:
        self._tracker.after_step()
        if self.monitor is not None:
            self.monitor.after_step()

    def __getattr__(self, name: str) -> Any:
        """The inner optimizer's own methods and attributes."""
        if name.startswith("_") or name in _SCALER_NAMES or "_tracker" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        found = getattr(self.optimizer, name)
        special = {
            "eval": self._eval,
            "first_step": self._first_half,
            "second_step": self._second_half,
        }
        return special.get(name, found)

    def _eval(self, *args: Any, **kwargs: Any) -> Any:
        is_alone = self.world_size == 1 or self.communicator.is_at_the_mean
        if not is_alone and self.state and has_modes(self.optimizer):
            warnings.warn(
                "Outside averaged(), eval() gives this agent's own weights, which lean towards its "
                "own data. For the common ones, call it inside `with optimizer.averaged(model):`.",
                RuntimeWarning,
                stacklevel=2,
            )
        return self.optimizer.eval(*args, **kwargs)  # type: ignore[attr-defined]

    # Sharpness-aware optimizers step in two halves.

    def _first_half(self, *args: Any, **kwargs: Any) -> Any:
        self._tracker.before_step()
        return self.optimizer.first_step(*args, **kwargs)  # type: ignore[attr-defined]

    def _second_half(self, *args: Any, **kwargs: Any) -> Any:
        result = self._tracker.inner_step.through(self.optimizer.second_step, *args, **kwargs)  # type: ignore[attr-defined]
        self._communicate()
        return result

    def state_dict(self) -> dict[str, Any]:
        """The inner state dict, plus this agent's own under "actc". It does not communicate."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        if dcp.is_calling():
            self._tracker.note_export()
            dcp.mark(self.optimizer, self.communicator.position)
            state = self.optimizer.state_dict()
        else:
            self._tracker.notice_loading()
            state = {**self.optimizer.state_dict(), "actc": self.communicator.state_dict()}
            dcp.take_position(state)
            if self._tracker.is_evaluating and "digest" in state["actc"]:
                state["actc"]["digest"] = UNCHECKED  # train() will change the weights
        for after in self._optimizer_state_dict_post_hooks.values():
            state = after(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load what this rank saved, for an exact resume. Rank 0's state, or a plain optimizer's,
        leads to a resync. It does not communicate."""
        self._tracker.release()
        state = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state = before(self, state) or state
        own, position = state.pop("actc", None), dcp.take_position(state)
        if own is not None:
            Snapshot.from_dict(own, self.rank, self.world_size)  # before anything is changed
        self.optimizer.load_state_dict(state)
        if own is not None:
            self.communicator.load_state_dict(own)
        elif position is not None:
            self._tracker.load_position(position)
        elif self.steps and not self.communicator.awaits_prepare:  # weights come with it
            self.communicator.restart_soon("loaded")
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
    def averaged(
        self, model: nn.Module | None = None, *, keep: bool = False, precision: float | None = None
    ) -> Iterator[None]:
        """Inside, the model is the mean over the agents. Masks, and the buffers that follow
        rank 0's, are the first agent's.

        With `keep` it stays the mean afterwards, and any further steps begin with a resync. With a
        `precision`, such as 0.005 of each tensor's size, only the agents' differences travel.
        """
        model = self._tracker.model if model is None else model
        with self._averaging.block(model, keep, precision=precision):
            yield

    def resync(self) -> None:
        """Start again from the current parameters, which are shared once, uncompressed."""
        self._tracker.resync()

    def join(self) -> None:
        """This agent has no more data: relay for the others until every agent has joined."""
        self._tracker.join()

    def share_moments(self) -> None:
        """Average the second moments of Adam and its kin. It costs as much as a DDP step.

        `mix_moments=True` does the same all the time, along the graph and compressed.
        """
        every = self._tracker.selection.by_name()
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

    def gather(self, value: Any = None, what: str = "gather()") -> dict[int, Any]:
        """A JSON value from each agent that is present, by rank. Errors name the call `what`."""
        self._tracker.gradients.note_gather()
        if self.options.on_failure == "continue":  # a regrouping must not hide loaded weights
            self._tracker.notice_loading()
        return self.communicator.gather(value, what)

    def batches(self, loader: Iterable[T], steps: int, scheduler: Any = None) -> Iterator[T]:
        """Yield from `loader`, again and again, until the job has done `steps` or is asked to stop.

        It sets the sampler's epoch, and keeps the `scheduler`, or a list of them, on the job's
        clock. It ends with `join()`, so that the shared model has every agent's last step.
        """
        return self._loop.batches(loader, steps, scheduler)

    # ---- local calls

    def every(self, n: int) -> bool:
        """True in one iteration of the loop each time that `steps` passes a multiple of `n`."""
        return self._loop.every(n)

    @contextlib.contextmanager
    def shared_model(
        self, model: nn.Module | None = None, *, keep: bool = False, latest: bool = True
    ) -> Iterator[None]:
        """Inside, `model` holds the shared model. The agent's own weights return afterwards.

        One agent may call it alone. It covers every wrapped optimizer of the model, and leaves
        buffers as they are. Under a recursion that has no shared model, the agent's own weights are
        its best estimate, and they stay.

        If no agent steps on, as after the loop, it first fetches the steps of the last cycle. That
        does not change training. With `latest=False` it does without them, and sends nothing.

        With `keep` it is collective, and training goes on from the model as the block leaves it.
        An edit that all agents make inside, such as pruning, then costs no transfer.
        """
        check_inner(self.optimizer, model)
        block = editing_shared_model if keep else showing_shared_model
        with block(self._tracker, self._tracker.model if model is None else model, latest):
            yield

    @property
    def options(self) -> Options:
        """Those in force, with what the tuner has chosen."""
        return self.communicator.options

    @property
    def rank(self) -> int:
        return self.communicator.rank

    @property
    def world_size(self) -> int:
        """The number of agents, present or not. It rises when a running job gains a host."""
        return self.communicator.world_size

    @property
    def members(self) -> list[int]:
        """The ranks that are present now."""
        return self.communicator.members

    @property
    def steps(self) -> int:
        """The job's steps so far. A resumed or rejoined agent continues the count.

        At the own pace it is the steps of all agents together, over their number at the job's first
        start. It may then repeat or jump from one step to the next, but it never falls.
        """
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
        return self.communicator.should_stop or self._loop.has_stopped

    def request_stop(self) -> None:
        """Ask all agents to pause at a common step a few rounds on. Safe in a signal handler."""
        self.communicator.request_stop()

    @never_compiled
    def report(self, **figures: float | Tensor) -> None:
        """Show numbers, such as `loss=loss`, in `actc status` and in the charts of every host.

        Each is a mean over about a second. It waits for nobody, and for a GPU only that often.
        """
        self.communicator.reporter.note_figures(figures)

    def stats(self) -> Stats:
        return self.communicator.stats()

    def log_to(self, log_dir: str | PathLike[str]) -> Monitor:
        """Write TensorBoard charts from now on, as `log_dir` does."""
        if self.monitor is not None:
            self.monitor.close()
        self.monitor = Monitor(log_dir, self.communicator, self._tracker.placement.index)
        weakref.finalize(self, self.monitor.close)
        return self.monitor

    def close(self) -> None:
        """Flush the charts and leave the network. It happens by itself when the process ends."""
        if self.monitor is not None:
            self.monitor.close()
        self._tracker.close()


@contextlib.contextmanager
def averaged(
    optimizers: Sequence[ACTCOptimizer],
    model: nn.Module,
    *,
    keep: bool = False,
    precision: float | None = None,
) -> Iterator[None]:
    """Collective: `optimizer.averaged(model)` for several optimizers, sending each tensor once."""
    with averaged_among(optimizers, optimizers, model, keep, precision):
        yield


@contextlib.contextmanager
def averaged_among(
    chosen: Sequence[ACTCOptimizer],
    every: Sequence[ACTCOptimizer],
    model: nn.Module,
    keep: bool,
    precision: float | None,
) -> Iterator[None]:
    """`averaged` for the `chosen`. It leaves alone what the others of `every` train."""
    taken = {id(p) for optimizer in every for p in parameters_of(optimizer)}
    with contextlib.ExitStack() as stack:
        for index, optimizer in enumerate(chosen):
            own = None if index else model
            stack.enter_context(optimizer._averaging.block(own, keep, taken, precision))
        yield


@contextlib.contextmanager
def own_values(optimizers: Sequence[ACTCOptimizer]) -> Iterator[None]:
    """Inside `averaged` or `shared_model`, the agent's own weights again. It sends nothing."""
    with contextlib.ExitStack() as stack:
        for optimizer in reversed(optimizers):
            stack.enter_context(optimizer._averaging.own_values())
        yield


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
    if not any(id(p) in held or is_shard(p) for p in parameters_of(optimizer)):
        raise ValueError(
            "The model holds none of the optimizer's parameters. Pass the one that it trains."
        )
