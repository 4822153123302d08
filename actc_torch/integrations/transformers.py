"""The adapter that trains with ACTC in place of DDP under Hugging Face Transformers' `Trainer`."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from .._utils.extras import MissingExtraError, require
from ..optim.common_model import common_model, deliver_last_steps
from ..optim.optimizer import ACTCOptimizer
from . import own_state
from .wrapping import Settings, agents_in, statistics

require("transformers", "transformers")
require("accelerate", "transformers")

from transformers import Trainer  # noqa: E402
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR  # noqa: E402

from .accelerate import check_engine, prepare_model  # noqa: E402

_OVERRIDDEN = ("_finalize_training", "_maybe_log_save_evaluate", "_save_optimizer_and_scheduler")
if not all(hasattr(Trainer, name) for name in _OVERRIDDEN):
    raise MissingExtraError(
        "This version of Transformers would skip ACTC's averaging. In a checkout of actc_torch, "
        'run: pip install ".[transformers]"'
    )


class ACTCTrainer(Trainer):
    """A `Trainer` whose processes exchange compressed optimizer steps instead of gradients.

    It evaluates and saves the shared model, or the agents' average where they keep none, and
    `train()` leaves that in the model.
    `actc_options` go to `actc.wrap`. With `devices_per_agent`, DDP joins that many consecutive
    ranks into one agent. For another trainer, write `class Mine(ACTCTrainer, Seq2SeqTrainer)`.
    """

    def __init__(
        self,
        *args: Any,
        actc_options: Mapping[str, Any] | None = None,
        devices_per_agent: int = 1,
        **kwargs: Any,
    ) -> None:
        self._actc = Settings(actc_options, devices_per_agent)
        self._is_final = True  # whether every agent holds the final model
        self._open_block: contextlib.ExitStack | None = None
        super().__init__(*args, **kwargs)

    @property
    def agent(self) -> ACTCOptimizer | None:
        """The optimizer as `actc.wrap` returned it, once training has begun."""
        return next(iter(self._agents), None)

    @property
    def _agents(self) -> list[ACTCOptimizer]:
        return agents_in([self.optimizer])

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        check_engine(self.accelerator)
        self.accelerator.prepare_model = functools.partial(
            prepare_model, self.accelerator, self._actc
        )

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        super().create_optimizer(*args, **kwargs)
        self.optimizer: Any = self._actc.wrap(self.optimizer, self.model)
        return self.optimizer

    # ---- the common model, which an evaluation and a checkpoint of one step share

    @contextlib.contextmanager
    def _common_model(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if not self._is_final:
                (self._open_block or stack).enter_context(common_model(self._agents, self.model))
            yield

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        with contextlib.ExitStack() as self._open_block:
            try:
                super()._maybe_log_save_evaluate(*args, **kwargs)
            finally:
                self._open_block = None

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        self._is_final = False
        return super().training_step(*args, **kwargs)

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        with self._common_model():
            return super().evaluation_loop(*args, **kwargs)

    def _finalize_training(self, *args: Any, **kwargs: Any) -> Any:
        if not self._is_final:
            deliver_last_steps(self._agents)
            with common_model(self._agents, self.model, keep=True):
                self._is_final = True
                if hasattr(self.optimizer, "eval"):  # schedule-free
                    self.optimizer.eval()
        return super()._finalize_training(*args, **kwargs)

    # ---- checkpoints

    def _save_checkpoint(self, model: Any, trial: Any, *args: Any, **kwargs: Any) -> None:
        with self._common_model():
            super()._save_checkpoint(model, trial, *args, **kwargs)
        if self.agent and not self.args.save_only_model:
            self._drop_own_files_of_deleted_checkpoints(Path(self._get_output_dir(trial)))

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        with own_state.without_buffers(self._agents):
            super()._save_optimizer_and_scheduler(output_dir)
        own_state.save(Path(output_dir, own_state.file_name()), self.model, self._agents)

    def _drop_own_files_of_deleted_checkpoints(self, run: Path) -> None:
        """Delete this agent's files from the checkpoints that rank 0 has deleted.

        Transformers deletes nothing on the other hosts. The gather also waits for rank 0 to finish.
        """
        folders = list(run.glob(f"{PREFIX_CHECKPOINT_DIR}-*"))
        kept = self._agents[0].gather([folder.name for folder in folders])[0]
        for folder in folders:
            if folder.name not in kept and not self.args.should_save:
                (folder / own_state.file_name()).unlink(missing_ok=True)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None:
            own_state.load(Path(checkpoint, own_state.file_name()), self.model, self._agents)
            self._is_final = False

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs:
            logs.update(statistics(self._agents))
        super().log(logs, *args, **kwargs)
