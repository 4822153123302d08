"""The adapter that trains with ACTC in place of DDP under PyTorch Lightning."""

import contextlib
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from .._utils.extras import require
from ..engine.selection import is_wrapped
from ..optim.common_model import common_model, deliver_last_steps
from ..optim.optimizer import ACTCOptimizer
from . import own_state
from .wrapping import Settings, agents_in, statistics

# Lightning comes under two names, whose classes do not mix.
_IS_STANDALONE = "pytorch_lightning" in sys.modules and "lightning.pytorch" not in sys.modules
_lightning = require("pytorch_lightning" if _IS_STANDALONE else "lightning.pytorch", "lightning")
DDPStrategy: Any = _lightning.strategies.DDPStrategy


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
        self._validation_block = contextlib.ExitStack()
        self._is_training = False
        self._loaded_from: Path | None = None

    @property
    def agents(self) -> list[ACTCOptimizer]:
        """The optimizers as `actc.wrap` returned them, for `stats()` and the like."""
        return agents_in(self.optimizers)

    @property
    def _module(self) -> Any:
        return self.lightning_module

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
        plugin = self.precision_plugin
        if isinstance(plugin, _lightning.plugins.MixedPrecision) and plugin.scaler is not None:
            plugin.clip_gradients = self._unscale_and_clip

    def _unscale_and_clip(self, optimizer: Optimizer, clip_val: float = 0.0, *how: Any) -> None:
        """Unscale the gradients, then clip them.

        Lightning leaves unscaling to an optimizer that can do it, and then refuses to clip.
        """
        plugin: Any = self.precision_plugin
        if clip_val > 0:
            plugin.scaler.unscale_(agents_in([optimizer])[0])
            _lightning.plugins.Precision.clip_gradients(plugin, optimizer, clip_val, *how)

    def on_train_batch_start(self, *args: Any, **kwargs: Any) -> None:
        # A fine-tuning callback adds parameters on all ranks at once, so all of them resync here.
        for agent in self.agents:
            if agent._tracker.selection.has_additions():
                agent.resync()
        trainer = self._module.trainer
        every, step = trainer.log_every_n_steps, trainer.fit_loop.epoch_loop._batches_that_stepped
        if every and step and step % every == 0 and self.is_global_zero:
            for logger in trainer.loggers:
                logger.log_metrics(statistics(self.agents), step - 1)

    # ---- the common model

    def _common_model(self, keep: bool = False) -> contextlib.AbstractContextManager[None]:
        return common_model(self._training_agents, self._module, keep=keep)

    @property
    def _training_agents(self) -> list[ACTCOptimizer]:
        is_up = self._is_training and not any(each.communicator.has_left for each in self.agents)
        return self.agents if is_up else []

    def on_train_start(self) -> None:
        self._is_training = True

    def on_validation_start(self) -> None:
        self._validation_block.enter_context(self._common_model())

    def on_validation_end(self) -> None:
        self._validation_block.close()

    def on_train_end(self) -> None:
        deliver_last_steps(self._training_agents)
        with self._common_model(keep=True):
            self._is_training = False

    def on_exception(self, exception: BaseException) -> None:
        self._is_training = False
        self._validation_block.close()
        super().on_exception(exception)

    # ---- checkpoints

    def lightning_module_state_dict(self) -> dict[str, Any]:
        with self._common_model():
            state = super().lightning_module_state_dict()
            if self._is_training and self.is_global_zero:  # copies, which outlive the block
                frozen = {name for name, p in self._module.named_parameters() if _is_fixed(p)}
                for name, value in state.items():
                    if isinstance(value, Tensor) and name not in frozen:
                        state[name] = value.clone()
        return state

    def optimizer_state(self, optimizer: Optimizer) -> dict[str, Any]:
        """Return the optimizer's state for the shared checkpoint, without ACTC's buffers.

        Rank 0's buffers do not match the common model. They are saved in its per-agent file.
        """
        return own_state.stripped(super().optimizer_state(optimizer))

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: Any, *args: Any, **kw: Any
    ) -> None:
        if "optimizer_states" in checkpoint and (own := _own_file(filepath)):
            own_state.save(own, self._module, self.agents)
        super().save_checkpoint(checkpoint, filepath, *args, **kw)

    def remove_checkpoint(self, filepath: Any) -> None:
        if own := _own_file(filepath):
            own.unlink(missing_ok=True)
        super().remove_checkpoint(filepath)

    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        self._loaded_from = _own_file(checkpoint_path, follow_links=True)
        return super().load_checkpoint(checkpoint_path, *args, **kwargs)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        super().load_optimizer_state_dict(checkpoint)
        if self._loaded_from:
            own_state.load(self._loaded_from, self._module, self.agents)


def _own_file(checkpoint: Any, follow_links: bool = False) -> Path | None:
    """The path of this agent's file beside `checkpoint`, or None if that is in remote storage."""
    if "://" in str(checkpoint):
        return None
    path = Path(checkpoint).resolve() if follow_links else Path(checkpoint)
    return path.with_name(f"{path.name}.{own_state.file_name()}")


def _is_fixed(parameter: Tensor) -> bool:
    return not (parameter.requires_grad or is_wrapped(parameter))
