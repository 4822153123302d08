"""The adapter that trains with ACTC in place of DDP under PyTorch Lightning."""

import contextlib
import functools
import importlib
import json
import math
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

from ..._utils.patching import replaced
from ...errors import MismatchError
from ...optim.common_model import common_model
from ...optim.optimizer import ACTCOptimizer
from ...transport.zeromq.collectives import reduction
from .. import own_state
from ..collectives import (
    alone_at_own_pace,
    copy_differing,
    device_for,
    gather_json,
    gather_tensors,
    has_started_late,
    is_alone,
    is_at_own_pace,
    is_distributed,
)
from ..holding import Holder
from ..job_records import check_recipe, recipe_of
from ..keeping import Disk
from ..steps import BlockingCalls, report_loss
from ..survivors import survivor_group
from ..wrapping import Settings, agents_in, statistics
from . import checkpoints, pl
from .data import Data
from .loop import SteadyLoop
from .own_pace import OwnPaceLoop

DDPStrategy: Any = pl.strategies.DDPStrategy
_amp = importlib.import_module(f"{pl.__name__}.plugins.precision.amp")
_connector = importlib.import_module(f"{pl.__name__}.trainer.connectors.accelerator_connector")
_LOGGERS_WRITES = {"log_hyperparams", "log_metrics", "save", "finalize"}
_RECIPE = (
    "max_epochs", "max_steps", "limit_train_batches", "check_val_every_n_epoch",
    "gradient_clip_val",
)  # fmt: skip


class ACTCStrategy(DDPStrategy):
    """A Lightning strategy that wraps the optimizers in ACTC, instead of the model in DDP.

    Validation and checkpoints get the shared model, or the agents' average where they keep none,
    and `fit` leaves that in the model.
    `actc_options` go to `actc.wrap`. With `devices_per_agent`, DDP joins that many consecutive
    ranks into one agent. The other arguments are `DDPStrategy`'s.
    """

    strategy_name = "actc"
    optimizers: list[Optimizer]
    parallel_devices: list[torch.device]

    def __init__(
        self,
        *args: Any,
        actc_options: Mapping[str, Any] | None = None,
        devices_per_agent: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._actc = Settings(actc_options, devices_per_agent)
        self._held, self._is_training = Holder(), False
        self._patches = contextlib.ExitStack()  # of the trainer, for one run
        self._loop: SteadyLoop | None = None
        self._own_pace: OwnPaceLoop | None = None  # in its place
        self._blocking = BlockingCalls()
        self._loaded_from: Path | None = None
        self._checkpoints, self._is_in_evaluation_step = checkpoints.Checkpoints(), False

    @property
    def agents(self) -> list[ACTCOptimizer]:
        """The optimizers as `actc.wrap` returned them, for `stats()` and the like."""
        return agents_in(self.optimizers)

    @property
    def _module(self) -> Any:
        return self.lightning_module

    def _wrap_method(self, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
        """Until the run ends, `wrapper` is called in its place, with it as the first argument."""
        wrapped = functools.partial(wrapper, getattr(owner, name))
        self._patches.enter_context(replaced(owner, name, wrapped))

    # ---- setting up

    def set_world_ranks(self) -> None:
        # The script's num_nodes does not count a host by which the job grows.
        if has_started_late() and self.cluster_environment is not None:
            self.cluster_environment.validate_settings = lambda **_: None
        super().set_world_ranks()

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        return {"num_replicas": self.world_size, "rank": self.global_rank}

    def setup_distributed(self) -> None:
        if self.root_device.type != "mps":
            return super().setup_distributed()
        # No backend serves that device, so the group must not be bound to it.
        devices = self.parallel_devices
        self.parallel_devices = [torch.device("cpu")] * len(devices)
        try:
            super().setup_distributed()
        finally:
            self.parallel_devices = devices

    def setup_environment(self) -> None:
        super().setup_environment()
        self._actc.prepare_for_a_late_start()
        trainer = self._module.trainer
        self._data = Data(trainer, lambda: next(iter(self.agents), None), self._actc)
        resume = checkpoints.resume_if_any_does
        self._wrap_method(trainer._checkpoint_connector, "resume_start", resume)

    def setup(self, trainer: Any) -> None:
        with replaced(sys.modules[DDPStrategy.__module__], "_sync_module_states", copy_differing):
            super().setup(trainer)
        if not _is_usual(self.root_device):
            _sync_metrics_among_the_present(self._module)
        for callback in trainer.checkpoint_callbacks:
            if not self.is_global_zero:
                checkpoints.keep_writable(callback, Path(trainer.default_root_dir, "checkpoints"))
            if hasattr(callback, "_link_checkpoint"):
                self._wrap_method(callback, "_link_checkpoint", self._link)
        for logger in trainer.loggers if self.world_size > 1 else ():
            disk = Disk()
            for name in _LOGGERS_WRITES - vars(logger).keys():
                setattr(logger, name, functools.partial(_log, disk, logger, name))

    def process_dataloader(self, dataloader: Any) -> Any:
        """Collective."""
        trainer = self._module.trainer
        if self.world_size == 1:
            return dataloader
        if trainer.predicting:
            return self._data.for_prediction(dataloader)
        is_evaluation = trainer.sanity_checking or trainer.evaluating
        return (self._data.for_evaluation if is_evaluation else self._data.for_training)(dataloader)

    def configure_ddp(self) -> None:
        if (group := self._actc.node_group()) is not None:
            self._ddp_kwargs["process_group"] = group
            super().configure_ddp()

    def setup_optimizers(self, trainer: Any) -> None:
        super().setup_optimizers(trainer)
        if not any(group["params"] for each in self.optimizers for group in each.param_groups):
            raise ValueError(
                "ACTC exchanges an optimizer's steps. Return one from configure_optimizers."
            )
        schedulers = [config.scheduler for config in self.lr_scheduler_configs]
        recipe = {name: getattr(trainer, name) for name in _RECIPE}
        check_recipe("lightning", recipe | recipe_of(schedulers))
        self.optimizers = [self._actc.wrap(each, self._module) for each in self.optimizers]
        if isinstance(plugin := self.precision_plugin, pl.plugins.MixedPrecision):
            self._wrap_method(plugin, "clip_gradients", self._unscale_and_clip)
        self._wrap_method(trainer.fit_loop.epoch_loop.val_loop, "run", self._validate)
        self._wrap_method(trainer.fit_loop, "on_run_end", self._end_training)
        if self._actc.has_own_pace:
            self._own_pace = OwnPaceLoop(trainer, self.agents[0])
            self._patches.callback(self._own_pace.close)
        elif self.world_size > 1:
            self._wrap_method(trainer.fit_loop.epoch_loop, "_get_monitor_value", _mean_over_agents)
            self._loop = SteadyLoop(trainer, self.agents[0], self._data)
            self._patches.callback(self._loop.close)

    def teardown(self) -> None:
        self._patches.close()
        self._loop = self._own_pace = None
        super().teardown()

    # ---- a step, in which nothing waits for another host

    def _is_unscaled(self, optimizer: Optimizer) -> bool:
        scaler = self.precision_plugin.scaler
        state = scaler._per_optimizer_states.get(id(optimizer)) if scaler.is_enabled() else None
        return state is not None and state["stage"].name == "UNSCALED"

    def optimizer_step(self, *args: Any, **kwargs: Any) -> Any:
        # Lightning would leave unscaling to the optimizer, and so show its hooks scaled gradients.
        with replaced(_amp, "_optimizer_handles_unscaling", self._is_unscaled):
            result = super().optimizer_step(*args, **kwargs)
        if self._loop and self._actc.continues:
            self._loop.after_optimizer_step()
        return result

    def _unscale_and_clip(
        self, _: Any, optimizer: Optimizer, clip_val: float = 0.0, *how: Any, **named: Any
    ) -> None:
        """Lightning refuses to clip for an optimizer that can unscale by itself."""
        plugin: Any = self.precision_plugin
        agent = agents_in([optimizer])[0]
        if clip_val > 0 and plugin.scaler is not None and not self._is_unscaled(agent):
            plugin.scaler.unscale_(agent)
        pl.plugins.Precision.clip_gradients(plugin, optimizer, clip_val, *how, **named)

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        with self._blocking.watching() if self.world_size > 1 else contextlib.nullcontext():
            output = super().training_step(*args, **kwargs)
        loss = output.get("loss") if isinstance(output, Mapping) else output
        report_loss(agents_in(self.optimizers), loss)
        return output

    def validation_step(self, *args: Any, **kwargs: Any) -> Any:
        with replaced(self, "_is_in_evaluation_step", True):
            return super().validation_step(*args, **kwargs)

    def test_step(self, *args: Any, **kwargs: Any) -> Any:
        with replaced(self, "_is_in_evaluation_step", True):
            return super().test_step(*args, **kwargs)

    @property
    def _is_in_an_uneven_step(self) -> bool:
        return self._is_in_evaluation_step and self._data.is_uneven

    def _check_all_take_this_step(self) -> None:
        if self._is_in_an_uneven_step:
            raise MismatchError(
                "The hosts have unequal numbers of batches to evaluate, so a validation or test "
                "step cannot gather or reduce. Use self.log(..., sync_dist=True), or gather at "
                "the end of the epoch."
            )

    def reduce(self, tensor: Any, group: Any = None, reduce_op: Any = "mean") -> Any:
        """A metric that a training step logs with `sync_dist=True` stays this agent's own."""
        if group is not None or not isinstance(tensor, torch.Tensor) or self.world_size == 1:
            return super().reduce(tensor, group, reduce_op)
        is_logged = sys._getframe(1).f_globals["__name__"].endswith("logger_connector.result")
        is_in_batch = (
            self._loop.is_in_batch if self._loop else is_at_own_pace() and self._module.training
        )
        if is_logged and (is_in_batch or self._is_in_an_uneven_step):
            return tensor * self.world_size if reduce_op in ("sum", dist.ReduceOp.SUM) else tensor
        self._check_all_take_this_step()
        is_count = is_logged and not tensor.is_floating_point()
        if _is_usual(tensor.device) and not is_count:
            return super().reduce(tensor, group, reduce_op)
        with _alone_if_lightning_calls():
            return _reduce(tensor, reduce_op)

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        with _alone_if_lightning_calls():
            super().barrier(*args, **kwargs)

    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        with _alone_if_lightning_calls():
            told = list(gather_json(bool(decision)).values())
        return min(told) if all else max(told)

    def all_gather(self, tensor: Any, group: Any = None, sync_grads: bool = False) -> Any:
        self._check_all_take_this_step()
        if group is not None or sync_grads or _is_usual(tensor.device):
            return super().all_gather(tensor, group, sync_grads)
        return torch.stack(gather_tensors(tensor))

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        if self._loop and self._loop.answer:
            return self._loop.answer(obj)
        if not self._actc.continues:
            return super().broadcast(obj, src)
        # The source may be absent, and then the first rank that is present stands in.
        try:
            json.dumps(own := str(obj) if isinstance(obj, Path) else obj)
        except TypeError:
            own = {"needs pickle": True}
        with _alone_if_lightning_calls():
            told = gather_json(own)
            value = told.get(src, next(iter(told.values())))
            return super().broadcast(obj, src) if value == {"needs pickle": True} else value

    def on_train_batch_start(self, *args: Any, **kwargs: Any) -> None:
        self._held.release()
        # A fine-tuning callback adds parameters on all ranks at once, so all of them resync here.
        for agent in self.agents:
            if agent._tracker.selection.has_additions():
                agent.resync()
        trainer = self._module.trainer
        every, step = trainer.log_every_n_steps, trainer.fit_loop.epoch_loop._batches_that_stepped
        if every and step and step % every == 0 and self.is_global_zero:
            for logger in trainer.loggers:
                logger.log_metrics(statistics(self.agents), step - 1)

    # ---- the common model, which stays in place from a validation or checkpoint to the next batch

    @property
    def _training_agents(self) -> list[ACTCOptimizer]:
        is_up = self._is_training and not any(each.communicator.has_left for each in self.agents)
        return self.agents if is_up else []

    def _hold(self) -> None:
        trainer = self._module.trainer
        is_in_last_epoch = 0 < (trainer.max_epochs or 0) <= trainer.current_epoch + 1
        is_last = 0 < trainer.max_steps <= trainer.global_step or (
            is_in_last_epoch and trainer.is_last_batch
        )
        self._held.hold(self._training_agents, self._module, trainer.callbacks, is_last)

    def on_train_start(self) -> None:
        self._is_training, trainer = True, self._module.trainer
        steps = trainer.num_training_batches / trainer.accumulate_grad_batches
        check_recipe(
            "epoch", {"the steps in an epoch": math.ceil(steps) if math.isfinite(steps) else None}
        )
        # A host that joins may have trained on by itself, and then that must not win a resume.
        folders = [getattr(each, "dirpath", None) for each in trainer.checkpoint_callbacks]
        last = [p for each in folders if each and is_alone() for p in Path(each).glob("last*.ckpt")]
        seen = [*self._checkpoints.seen, *map(checkpoints.ancestry_in, last)]
        self.agents[0].communicator.drop_branches(seen)

    def _validate(self, run: Callable[[], Any]) -> Any:
        self._hold()
        if is_at_own_pace():
            with alone_at_own_pace():
                return run()
        if self._actc.continues and self._data.must_divide_again():
            self._module.trainer.fit_loop.epoch_loop.val_loop._combined_loader = None
        return run()

    def _end_training(self, call_hooks: Callable[[], None]) -> None:
        """It comes before the callbacks, one of which may put in a moving average for good."""
        if self._own_pace:
            self._own_pace.finish()
        self._held.finish(self._training_agents, self._module, self._module.trainer.callbacks)
        with common_model(self._training_agents, self._module, keep=True):
            self._is_training = False
        call_hooks()

    def on_exception(self, exception: BaseException) -> None:
        self._is_training = False
        self._held.release()
        super().on_exception(exception)

    # ---- checkpoints, which the first process of each disk writes

    def lightning_module_state_dict(self) -> dict[str, Any]:
        self._hold()
        state = super().lightning_module_state_dict()
        if self._is_training:  # copies, since a plugin may write them while training goes on
            trained = {n for n, p in self._module.named_parameters() if p.requires_grad}
            state.update({n: v.to("cpu", copy=True) for n, v in state.items() if n in trained})
        return state

    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        """Return the optimizer's state for the shared checkpoint, without ACTC's buffers.

        One agent's buffers do not match the common model. They are saved in its own file.
        """
        return own_state.stripped(super().optimizer_state(optimizer))

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None
    ) -> None:
        io = self.checkpoint_io
        write = functools.partial(io.save_checkpoint, checkpoint, storage_options=storage_options)
        is_immediate = type(io) is pl.plugins.TorchCheckpointIO
        self._checkpoints.save(checkpoint, filepath, write, is_immediate, self._module, self.agents)

    def remove_checkpoint(self, filepath: Any) -> None:
        self._checkpoints.remove(filepath, self.checkpoint_io.remove_checkpoint, self.agents)

    def _link(self, _: Any, trainer: Any, filepath: str, linkpath: str) -> None:
        self._checkpoints.link(filepath, linkpath, self.agents)
        self.barrier()

    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Collective."""
        self._loaded_from = checkpoints.own_file(checkpoint_path, follow_links=True)
        read = functools.partial(super().load_checkpoint, checkpoint_path, *args, **kwargs)
        is_fitting = self._module.trainer.state.fn == "fit"
        return self._checkpoints.load(checkpoint_path, read, self._actc.has_own_pace and is_fitting)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        with own_state.of_any_rank(self.agents):
            super().load_optimizer_state_dict(checkpoint)
        if self._loaded_from:
            own_state.load(self._loaded_from, self._module, self.agents)


def _mean_over_agents(get_metric: Callable[[str], Any], name: str) -> Any:
    """For a scheduler that reads a metric. What a training step logs is this agent's own."""
    own = get_metric(name)
    known = [v for v in gather_json(None if own is None else float(own)).values() if v is not None]
    return own if len(set(known)) < 2 else sum(known) / len(known)


def _log(disk: Disk, logger: Any, name: str, /, *args: Any, **kwargs: Any) -> None:
    with disk.trying("its log"):
        getattr(type(logger), name)(logger, *args, **kwargs)


def _allowing_mps(check: Callable[..., None]) -> Callable[..., None]:
    """Lightning refuses every strategy of DDP's kind on Apple's GPUs, where DDP cannot run."""

    @functools.wraps(check)
    def check_others(connector: Any, strategy: Any, *args: Any, **kwargs: Any) -> None:
        refused = () if isinstance(strategy, ACTCStrategy) else _connector.ParallelStrategy
        with replaced(_connector, "ParallelStrategy", refused):
            check(connector, strategy, *args, **kwargs)

    return check_others


_Connector = _connector._AcceleratorConnector
_Connector._check_config_and_set_final_flags = _allowing_mps(
    _Connector._check_config_and_set_final_flags
)


# ---- reductions and gathers, over the hosts that are present and from any device


def _is_usual(device: torch.device) -> bool:
    """Whether Lightning's own calls do. They need every rank, and a backend for the device."""
    return not is_distributed() or (survivor_group() is None and device_for(device) == device)


def _alone_if_lightning_calls() -> contextlib.AbstractContextManager[None]:
    """At the own pace, a strategy's method reaches the other agents only if the user calls it."""
    is_lightning = sys._getframe(2).f_globals["__name__"].startswith(f"{pl.__name__}.")
    return alone_at_own_pace() if is_lightning else contextlib.nullcontext()


def _gather_metric(own: Tensor, group: Any = None) -> list[Tensor]:
    with alone_at_own_pace():
        return gather_tensors(own)


def _reduce(tensor: Tensor, op: Any) -> Tensor:
    if not isinstance(op, dist.ReduceOp | dist.ReduceOp.RedOpType):
        op = getattr(dist.ReduceOp, {"mean": "avg", None: "sum"}.get(op, op).upper())
    parts = gather_tensors(tensor)
    # Lightning divides a metric's sum by the mean number of examples, which must not be rounded.
    is_rounded = op == dist.ReduceOp.AVG and not tensor.is_floating_point()
    return reduction(op)([each.float() for each in parts] if is_rounded else parts)


def _sync_metrics_among_the_present(model: Any) -> None:
    """torchmetrics would count one rank's state in the place of each that is absent."""
    from torchmetrics import Metric  # which comes with Lightning

    for module in model.modules():
        if isinstance(module, Metric) and module.dist_sync_fn is None:
            module.dist_sync_fn = _gather_metric
