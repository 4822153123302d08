"""The adapter that trains with ACTC in place of DDP under PyTorch Lightning."""

import contextlib
import functools
import importlib
import json
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from .._utils.extras import require
from .._utils.patching import replaced
from ..engine.copying import listing
from ..optim.common_model import common_model, deliver_last_steps
from ..optim.held_model import HeldModel
from ..optim.optimizer import ACTCOptimizer
from ..parameters.kinds import has_plain_values
from ..parameters.naming import shared_names_in
from . import own_state
from .collectives import gather_json, has_started_late, is_first_in
from .fetching import fetch_value, find_holder
from .lightning_loop import SteadyLoop
from .wrapping import Settings, agents_in, statistics

# Lightning comes under two names, whose classes do not mix.
_IS_STANDALONE = "pytorch_lightning" in sys.modules and "lightning.pytorch" not in sys.modules
_lightning = require("pytorch_lightning" if _IS_STANDALONE else "lightning.pytorch", "lightning")
DDPStrategy: Any = _lightning.strategies.DDPStrategy
_amp = importlib.import_module(f"{_lightning.__name__}.plugins.precision.amp")


class ACTCStrategy(DDPStrategy):
    """A Lightning strategy that wraps the optimizers in ACTC, instead of the model in DDP.

    Validation and checkpoints get the shared model, or the agents' average where they keep none,
    and `fit` leaves that in the model.
    `actc_options` go to `actc.wrap`. With `devices_per_agent`, DDP joins that many consecutive
    ranks into one agent. The other arguments are `DDPStrategy`'s.
    """

    strategy_name = "actc"
    optimizers: list[Optimizer]

    def __init__(
        self,
        *args: Any,
        actc_options: Mapping[str, Any] | None = None,
        devices_per_agent: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._actc = Settings(actc_options, devices_per_agent)
        self._held, self._is_training = HeldModel(), False
        self._patches = contextlib.ExitStack()  # of the trainer, for one run
        self._loop: SteadyLoop | None = None
        self._loaded_from: Path | None = None
        self._writes: dict[Path, bool] = {}  # for each folder of checkpoints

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

    def setup_environment(self) -> None:
        super().setup_environment()
        self._actc.prepare_for_a_late_start()
        self._wrap_method(
            self._module.trainer._checkpoint_connector, "resume_start", _resume_if_any_does
        )

    def setup(self, trainer: Any) -> None:
        with replaced(sys.modules[DDPStrategy.__module__], "_sync_module_states", _copy_differing):
            super().setup(trainer)
        for callback in trainer.checkpoint_callbacks if not self.is_global_zero else ():
            _keep_writable(callback, Path(trainer.default_root_dir, "checkpoints"))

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
        self.optimizers = [self._actc.wrap(each, self._module) for each in self.optimizers]
        if isinstance(plugin := self.precision_plugin, _lightning.plugins.MixedPrecision):
            self._wrap_method(plugin, "clip_gradients", self._unscale_and_clip)
        self._wrap_method(trainer.fit_loop.epoch_loop.val_loop, "run", self._validate)
        self._wrap_method(trainer.fit_loop, "on_run_end", self._end_training)
        if self.world_size > 1:
            self._loop = SteadyLoop(trainer, self.agents[0], _lightning.callbacks)
            self._patches.callback(self._loop.close)

    def teardown(self) -> None:
        self._patches.close()
        self._loop = None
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
        _lightning.plugins.Precision.clip_gradients(plugin, optimizer, clip_val, *how, **named)

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        with self._loop.around_training_step() if self._loop else contextlib.nullcontext():
            return super().training_step(*args, **kwargs)

    def reduce(self, tensor: Any, group: Any = None, reduce_op: Any = "mean") -> Any:
        """A metric that a training step logs with `sync_dist=True` stays this agent's own."""
        is_logged = sys._getframe(1).f_globals["__name__"].endswith("logger_connector.result")
        if not (is_logged and self._loop and self._loop.is_in_batch and group is None):
            return super().reduce(tensor, group, reduce_op)
        return tensor * self.world_size if reduce_op in ("sum", dist.ReduceOp.SUM) else tensor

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
        self._held.hold(self._training_agents, functools.partial(common_model, model=self._module))

    def on_train_start(self) -> None:
        self._is_training = True

    def _validate(self, run: Callable[[], Any]) -> Any:
        self._hold()
        return run()

    def _end_training(self, call_hooks: Callable[[], None]) -> None:
        """It comes before the callbacks, one of which may put in a moving average for good."""
        self._held.release()
        deliver_last_steps(self._training_agents)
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
        if own := _own_file(filepath):
            self._writes[own.parent] = is_first_in(own.parent)
            if "optimizer_states" in checkpoint:
                own_state.save(own, self._module, self.agents)
        if self._is_writer(filepath):
            self.checkpoint_io.save_checkpoint(
                checkpoint, filepath, storage_options=storage_options
            )

    def _is_writer(self, filepath: Any) -> bool:
        first = self.agents[0].members[0] if self.agents else 0
        own = _own_file(filepath)
        return self._writes.get(own.parent if own else Path("://"), self.global_rank == first)

    def remove_checkpoint(self, filepath: Any) -> None:
        if own := _own_file(filepath):
            own.unlink(missing_ok=True)
        if self._is_writer(filepath):
            self.checkpoint_io.remove_checkpoint(filepath)

    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Collective. A host that lacks the newest of the hosts' checkpoints fetches it."""
        self._loaded_from = _own_file(checkpoint_path, follow_links=True)
        is_here = self._loaded_from is None or Path(checkpoint_path).is_file()
        own = super().load_checkpoint(checkpoint_path, *args, **kwargs) if is_here else {}
        holder, lacking = find_holder(gather_json(own.get("global_step", 0) if is_here else None))
        if holder is None:
            raise FileNotFoundError(f"No host has the checkpoint {checkpoint_path}.")
        if not lacking:
            return own
        # Hyperparameters may be any objects, and every host has built its model from its own.
        values = {key: value for key, value in own.items() if "hyper_parameters" not in key}
        fetched = fetch_value(values, holder, lacking)
        return fetched if self.global_rank in lacking else own

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        with own_state.of_any_rank(self.agents):
            super().load_optimizer_state_dict(checkpoint)
        if self._loaded_from:
            own_state.load(self._loaded_from, self._module, self.agents)


def _resume_if_any_does(resume: Callable[..., None], path: Any = None, **how: Any) -> None:
    """With ckpt_path="last", a host that has no checkpoint finds none."""
    if has_started_late():  # it takes the running job's model, and from a file only the rest
        is_missing = path and _own_file(path) and not Path(path).is_file()
        return resume(None if is_missing else path, **how)
    named = [each for each in gather_json(path and str(path)).values() if each]
    return resume(path or (named[0] if named else None), **how)


def _keep_writable(callback: Any, fallback: Path) -> None:
    """Lightning gives every rank the folder of rank 0, which another host may be unable to make."""
    if getattr(callback, "dirpath", None) and "://" not in str(callback.dirpath):
        try:
            Path(callback.dirpath).mkdir(parents=True, exist_ok=True)
        except OSError:
            callback.dirpath = str(fallback)


@torch.no_grad()
def _copy_differing(model: nn.Module) -> None:
    """Before `test` or `validate`, in place of broadcasting the whole model from rank 0."""
    tensors = {name: t for name, t in shared_names_in(model).values() if has_plain_values(t)}
    told = gather_json(listing(tensors))
    first = min(told)
    for name, (kind, checksum) in sorted(told[first].items()):
        entries = [each.get(name, [None]) for each in told.values()]
        if all(e[0] == kind for e in entries) and any(e[1] != checksum for e in entries):
            dist.broadcast(values := tensors[name].detach().contiguous(), first)
            tensors[name].copy_(values)


def _own_file(checkpoint: Any, follow_links: bool = False) -> Path | None:
    """The path of this agent's file beside `checkpoint`, or None if that is in remote storage."""
    if "://" in str(checkpoint):
        return None
    path = Path(checkpoint).resolve() if follow_links else Path(checkpoint)
    return path.with_name(f"{path.name}.{own_state.file_name()}")
