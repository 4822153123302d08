"""The adapter that trains with ACTC in place of DDP under Hugging Face Transformers' `Trainer`."""

import contextlib
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .._utils.extras import MissingExtraError, require
from .._utils.patching import replaced
from ..optim.common_model import common_model, deliver_last_steps
from ..optim.held_model import HeldModel
from ..optim.optimizer import ACTCOptimizer
from . import own_state
from .collectives import is_first_in
from .flags import Flags
from .loaders import prepare_without_dispatching
from .steps import BlockingCalls
from .wrapping import Settings, agents_in, statistics

require("transformers", "transformers")
require("accelerate", "transformers")

from transformers import DefaultFlowCallback, PreTrainedModel, Trainer, TrainerCallback  # noqa: E402
from transformers import trainer as trainer_module  # noqa: E402

from .accelerate import check_engine, prepare_model  # noqa: E402
from .trainer_checkpoints import agree_on_checkpoint  # noqa: E402
from .trainer_gathers import LocalGathers  # noqa: E402
from .trainer_memory import FullMemory  # noqa: E402
from .trainer_rejoining import Rejoining  # noqa: E402

_OVERRIDDEN = (
    "_finalize_training", "_get_num_items_in_batch", "_maybe_log_save_evaluate", "_run_epoch",
    "_save_optimizer_and_scheduler",
)  # fmt: skip
if not all(hasattr(Trainer, name) for name in _OVERRIDDEN):
    raise MissingExtraError(
        "This version of Transformers would skip ACTC's averaging. In a checkout of actc_torch, "
        'run: pip install ".[transformers]"'
    )

_STOP = "should_training_stop"
_CONTROLS = (_STOP, "should_epoch_stop", "should_evaluate", "should_save")


class _Run(NamedTuple):
    """What one call of `train()` needs, from its first epoch on."""

    flags: Flags
    memory: FullMemory
    rejoining: Rejoining


class _AfterTheFlow(TrainerCallback):
    """Runs once `Trainer` has decided what follows a step, and before the user's callbacks."""

    def __init__(self, trainer: "ACTCTrainer") -> None:
        self._trainer = trainer

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self._trainer._hold_if_due()

    on_epoch_end = on_step_end


class ACTCTrainer(Trainer):
    """A `Trainer` whose processes exchange compressed optimizer steps instead of gradients.

    It evaluates and saves the shared model, or the agents' average where they keep none, and
    `train()` leaves that in the model.
    `actc_options` go to `actc.wrap`. With `devices_per_agent`, DDP joins that many consecutive
    ranks into one agent. For another trainer, write `class Mine(ACTCTrainer, SFTTrainer)`.
    """

    current_flos: float

    def __init__(
        self,
        *args: Any,
        actc_options: Mapping[str, Any] | None = None,
        devices_per_agent: int = 1,
        **kwargs: Any,
    ) -> None:
        self._actc = Settings(actc_options, devices_per_agent)
        self._actc.prepare_for_a_late_start()
        self._is_final = True  # whether every agent holds the final model
        self._held, self._blocking = HeldModel(), BlockingCalls()
        self._run: _Run | None = None
        self._is_writer: bool | None = None  # of the run's folder, once that is known
        super().__init__(*args, **kwargs)
        if self._actc.continues and self.args.auto_find_batch_size:
            raise ValueError(
                'A host that returns under on_failure="continue" would not know the batch size '
                "that auto_find_batch_size has found. Set per_device_train_batch_size instead."
            )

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
        self._gathers = LocalGathers(self.accelerator)

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        super().create_optimizer(*args, **kwargs)
        self.optimizer: Any = self._actc.wrap(self.optimizer, self.model)
        return self.optimizer

    def get_train_dataloader(self) -> Any:
        accelerator = self.accelerator
        usual = accelerator.prepare_data_loader
        ours = functools.partial(prepare_without_dispatching, accelerator, usual)
        with replaced(accelerator, "prepare_data_loader", ours):
            return super().get_train_dataloader()

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        checkpoint = agree_on_checkpoint(resume_from_checkpoint, self.args.output_dir)
        handler, ours = self.callback_handler, _AfterTheFlow(self)
        is_flow = [isinstance(each, DefaultFlowCallback) for each in handler.callbacks]
        handler.callbacks.insert(is_flow.index(True) + 1 if any(is_flow) else 0, ours)
        ending = functools.partial(self._end_step, handler.on_step_end)
        try:
            with replaced(handler, "on_step_end", ending):
                return super().train(checkpoint, *args, **kwargs)
        finally:
            handler.callbacks.remove(ours)
            self._run = None

    # ---- a step, in which nothing waits for another host

    def _run_epoch(self, **given: Any) -> None:
        if self._run is None:
            flags, steps = Flags(self._agents[0]), given["num_update_steps_per_epoch"]
            self._run = _Run(flags, FullMemory(self, flags), Rejoining(self, flags.agent, steps))
        with self._run.memory.guarding_steps():
            self._run.rejoining.run_epoch(super()._run_epoch, **given)

    def _get_num_items_in_batch(self, *args: Any, **kwargs: Any) -> Any:
        is_training = self._run is not None and not self._gathers.is_evaluating
        with self._gathers.counting_items(self.agent if is_training else None):
            return super()._get_num_items_in_batch(*args, **kwargs)

    def _track_num_input_tokens(self, *args: Any, **kwargs: Any) -> None:
        with self._gathers.answering_locally(everything=True):
            super()._track_num_input_tokens(*args, **kwargs)

    def store_flos(self) -> None:
        self.state.total_flos += self.current_flos * self.args.world_size
        self.current_flos = 0

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        self._is_final = False
        self._held.release()
        loss, run = torch.zeros((), device=self.args.device), self._run
        if not (run and run.memory.is_idle):
            catching = run.memory.catching() if run else contextlib.nullcontext()
            with catching, self._blocking.watching(), self._gathers.answering_locally():
                loss = super().training_step(*args, **kwargs)
        return loss * self._gathers.to_own_mean

    def _clip_grad_norm(self, *args: Any, **kwargs: Any) -> Any:
        is_idle = self._run and self._run.memory.is_idle
        return torch.zeros(()) if is_idle else super()._clip_grad_norm(*args, **kwargs)

    def _end_step(self, call_callbacks: Any, *args: Any, **kwargs: Any) -> Any:
        assert self._run is not None
        self._run.rejoining.before_callbacks()
        self._run.memory.check(due := self._run.flags.poll())
        for name in due.intersection(_CONTROLS):
            setattr(self.control, name, True)
        control = call_callbacks(*args, **kwargs)
        is_expected = _STOP in due or self.state.global_step >= self.state.max_steps
        if control.should_training_stop and not is_expected:
            control.should_training_stop = self._run.flags.now_or_later(_STOP, "after a step")
        return control

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        if self.control.should_log:
            self._log_own_loss(*args, **kwargs)
        super()._maybe_log_save_evaluate(*args, **kwargs)
        if self._run:
            self._run.rejoining.after_evaluating_and_saving()

    def _log_own_loss(self, *args: Any, **kwargs: Any) -> None:
        """A callback may act on it, and then only this agent's would. So that becomes a flag."""
        due, asked = {name: getattr(self.control, name) for name in _CONTROLS}, set[str]()
        self.control.should_evaluate = self.control.should_save = False

        def log(*logged: Any, **how: Any) -> None:
            type(self).log(self, *logged, **how)
            asked.update(name for name in _CONTROLS if getattr(self.control, name))
            self.control.should_evaluate = self.control.should_save = False

        is_local = replaced(trainer_module, "nested_gather", lambda own, *_: own)
        with is_local, replaced(self, "log", log):
            super()._maybe_log_save_evaluate(*args, **kwargs)
        for name, is_due in due.items():
            if name in asked and not is_due:
                is_due = not self._run or self._run.flags.now_or_later(name, "in the log")
            setattr(self.control, name, is_due)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs:
            logs.update(statistics(self._agents))
        super().log(logs, *args, **kwargs)

    def _determine_best_metric(self, *args: Any, **kwargs: Any) -> bool:
        is_best = super()._determine_best_metric(*args, **kwargs)
        return self._run.rejoining.agree_on_the_best(is_best) if self._run else is_best

    # ---- the common model, which stays in place from an evaluation or checkpoint to the next step

    def _hold(self) -> None:
        if not self._is_final:
            self._held.hold(self._agents, functools.partial(common_model, model=self.model))

    def _hold_if_due(self) -> None:
        if self.control.should_evaluate or self.control.should_save:
            self._hold()

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        self._hold()
        with replaced(self._gathers, "is_evaluating", True):
            return super().evaluation_loop(*args, **kwargs)

    def _finalize_training(self, *args: Any, **kwargs: Any) -> Any:
        self._held.release()
        if self._run:
            self._run.memory.check_at_the_end()
        if not self._is_final:
            deliver_last_steps(self._agents)
            with common_model(self._agents, self.model, keep=True):
                self._is_final = True
                if hasattr(self.optimizer, "eval"):  # schedule-free
                    self.optimizer.eval()
        self._is_writer = is_first_in(Path(self.args.output_dir))
        with self._writing_if_first():
            return super()._finalize_training(*args, **kwargs)

    # ---- checkpoints, which the first process of each disk writes

    def _writing_if_first(self) -> contextlib.AbstractContextManager[None]:
        return replaced(type(self.args), "should_save", self._is_writer)

    def _save_checkpoint(self, model: Any, trial: Any, *args: Any, **kwargs: Any) -> None:
        self._hold()
        self._is_writer = is_first_in(Path(self._get_output_dir(trial)))
        with self._writing_if_first():
            super()._save_checkpoint(model, trial, *args, **kwargs)
        self.accelerator.wait_for_everyone()

    def save_model(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        """Like rank 0, each host keeps the model in the run's folder. So it outlives rank 0."""
        run, agent = Path(self.args.output_dir).resolve(), self.agent
        if self._is_writer is not None and Path(output_dir or run).resolve().is_relative_to(run):
            writes = self._is_writer
        else:
            is_heir = agent is not None and agent.rank == agent.members[0] > 0
            writes = self.args.should_save or is_heir
        # By itself, save_pretrained writes on rank 0 alone, whatever it is told.
        on_any_rank = replaced(PreTrainedModel, "should_save_on_this_rank", lambda _, asked: asked)
        with replaced(type(self.args), "should_save", writes), on_any_rank:
            super().save_model(output_dir, *args, **kwargs)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        with own_state.without_buffers(self._agents):
            super()._save_optimizer_and_scheduler(output_dir)
        own_state.save(Path(output_dir, own_state.file_name()), self.model, self._agents)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        with own_state.of_any_rank(self._agents):
            super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None:
            own_state.load(Path(checkpoint, own_state.file_name()), self.model, self._agents)
            self._is_final = False
