"""The adapter that trains with ACTC in place of DDP under Hugging Face Transformers' `Trainer`."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from .._utils.extras import MissingExtraError, require
from ..optim.common_model import common_model, deliver_last_steps
from ..optim.held_model import HeldModel
from ..optim.optimizer import ACTCOptimizer
from . import own_state
from .collectives import gather_json, is_first_in
from .flags import Flags
from .loaders import prepare_without_dispatching
from .patching import replaced
from .steps import BlockingCalls, MissedSteps, advance_scheduler
from .wrapping import Settings, agents_in, statistics

require("transformers", "transformers")
require("accelerate", "transformers")

from accelerate.utils.memory import should_reduce_batch_size  # noqa: E402
from transformers import DefaultFlowCallback, PreTrainedModel, Trainer, TrainerCallback  # noqa: E402
from transformers import trainer as trainer_module  # noqa: E402

from .accelerate import check_engine, prepare_model  # noqa: E402
from .trainer_checkpoints import agree_on_checkpoint  # noqa: E402
from .trainer_gathers import LocalGathers  # noqa: E402

_OVERRIDDEN = (
    "_finalize_training", "_get_num_items_in_batch", "_maybe_log_save_evaluate", "_run_epoch",
    "_save_optimizer_and_scheduler",
)  # fmt: skip
if not all(hasattr(Trainer, name) for name in _OVERRIDDEN):
    raise MissingExtraError(
        "This version of Transformers would skip ACTC's averaging. In a checkout of actc_torch, "
        'run: pip install ".[transformers]"'
    )

_CONTROLS = ("should_training_stop", "should_epoch_stop", "should_evaluate", "should_save")
_OUT_OF_MEMORY = "out of memory"


class _HasRejoinedError(Exception):
    """Leaves an epoch that the other agents are no longer in, or are elsewhere in."""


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
        self._flags: Flags | None = None  # while it trains
        self._missed: MissedSteps | None = None
        self._rejoined_at: int | None = None
        self._has_yet_to_find_its_epoch = False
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
            self._flags = self._missed = None

    # ---- a step, in which nothing waits for another host

    def _run_epoch(self, **given: Any) -> None:
        assert self.agent is not None
        self._flags = self._flags or Flags(self.agent)
        self._missed = self._missed or MissedSteps(self.agent)
        self._steps_per_epoch = given["num_update_steps_per_epoch"]
        with self._surviving_a_full_memory():
            while self._rejoined_at is None or self._epoch_is_open(given["epoch"]):
                with contextlib.suppress(_HasRejoinedError):
                    return super()._run_epoch(**given)
                given["resume_from_checkpoint"] = None

    def _get_num_items_in_batch(self, *args: Any, **kwargs: Any) -> Any:
        is_training = self._flags is not None and not self._gathers.is_evaluating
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
        loss = torch.zeros((), device=self.args.device)
        if not (self._flags and self._flags.is_raised(_OUT_OF_MEMORY)):
            gathers = self._gathers.answering_locally()
            with self._flagging_a_full_memory(), self._blocking.watching(), gathers:
                loss = super().training_step(*args, **kwargs)
        return loss * self._gathers.to_own_mean

    def _end_step(self, call_callbacks: Any, *args: Any, **kwargs: Any) -> Any:
        assert self._flags is not None and self._missed is not None
        if self._missed.after_step() and self._actc.continues:
            self._skip_to(self._flags.agent.steps)
        flags = self._flags.poll()
        self._raise_if_out_of_memory(flags)
        for name in flags.intersection(_CONTROLS):
            setattr(self.control, name, True)
        control = call_callbacks(*args, **kwargs)
        is_expected = (
            "should_training_stop" in flags or self.state.global_step >= self.state.max_steps
        )
        if control.should_training_stop and not (is_expected or self._flags.is_unanimous("stop")):
            control.should_training_stop = False
            self._flags.raise_("should_training_stop")
        if self._rejoined_at is not None:  # its loader no longer ends with the others'
            self.state.epoch = self.state.global_step / self._steps_per_epoch
            control.should_epoch_stop |= not self.state.global_step % self._steps_per_epoch
        return control

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        self._log_own_loss(*args, **kwargs)
        super()._maybe_log_save_evaluate(*args, **kwargs)
        if self._rejoined_at == self.state.global_step and self._has_yet_to_find_its_epoch:
            self._has_yet_to_find_its_epoch = False
            if not (self.control.should_epoch_stop or self.control.should_training_stop):
                assert self._missed is not None
                self._missed.find_place_alone()
                raise _HasRejoinedError

    def _log_own_loss(self, *args: Any, **kwargs: Any) -> None:
        """A callback may act on it, and then only this agent's would. So that becomes a flag."""
        due = {name: getattr(self.control, name) for name in _CONTROLS}
        self.control.should_evaluate = self.control.should_save = False
        asked: set[str] = set()

        def log(*logged: Any, **how: Any) -> None:
            type(self).log(self, *logged, **how)
            for name in _CONTROLS:
                if getattr(self.control, name) and not due[name]:
                    asked.add(name)
                setattr(self.control, name, False)

        with (
            replaced(trainer_module, "nested_gather", lambda own, *_: own),
            replaced(self, "log", log),
        ):
            super()._maybe_log_save_evaluate(*args, **kwargs)
        for name in _CONTROLS:
            is_now = name in asked and (not self._flags or self._flags.is_unanimous(f"log {name}"))
            setattr(self.control, name, due[name] or is_now)
            if self._flags and name in asked and not is_now:
                self._flags.raise_(name)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs:
            logs.update(statistics(self._agents))
        super().log(logs, *args, **kwargs)

    # ---- auto_find_batch_size, under which all agents have to start again together

    @contextlib.contextmanager
    def _flagging_a_full_memory(self) -> Iterator[None]:
        """The agent then takes steps of length 0, until its flag has reached the others."""
        try:
            yield
        except RuntimeError as error:
            if not (
                self._flags and self.args.auto_find_batch_size and should_reduce_batch_size(error)
            ):
                raise
            self.model.zero_grad()
            self._flags.raise_(_OUT_OF_MEMORY)

    def _surviving_a_full_memory(self) -> contextlib.AbstractContextManager[None]:
        usual, agent = self.optimizer.step, self._agents[0]

        def step() -> None:
            assert self._flags is not None
            before = agent.steps
            if not self._flags.is_raised(_OUT_OF_MEMORY):
                with self._flagging_a_full_memory():
                    usual()
            if agent.steps == before:
                agent.skip_step()

        if not self.args.auto_find_batch_size:
            return contextlib.nullcontext()
        return replaced(self.optimizer, "step", step)

    def _clip_grad_norm(self, *args: Any, **kwargs: Any) -> Any:
        is_idle = self._flags and self._flags.is_raised(_OUT_OF_MEMORY)
        return torch.zeros(()) if is_idle else super()._clip_grad_norm(*args, **kwargs)

    def _raise_if_out_of_memory(self, flags: set[str]) -> None:
        if _OUT_OF_MEMORY in flags:
            raise RuntimeError("An agent ran out of memory.")  # Accelerate looks for these words

    # ---- coming back to a job that has gone on

    def _skip_to(self, step: int) -> None:
        missed, self.state.global_step = step - self.state.global_step, step
        advance_scheduler(self.lr_scheduler, missed)
        self._globalstep_last_logged += missed
        self._initial_global_step += missed
        self._rejoined_at, self._has_yet_to_find_its_epoch = step, True

    def _epoch_is_open(self, epoch: int) -> bool:
        return self.state.global_step < (epoch + 1) * self._steps_per_epoch

    def _determine_best_metric(self, *args: Any, **kwargs: Any) -> bool:
        """An agent that has returned lacks the earlier evaluations, so the eldest decides."""
        is_best = super()._determine_best_metric(*args, **kwargs)
        if self._actc.continues:
            state, control = self.state, self.control
            own = [is_best, state.best_metric, state.best_global_step, control.should_training_stop]
            told = gather_json([self._rejoined_at or 0, [_plain(each) for each in own]])
            eldest = min(told.values(), key=lambda each: each[0])[1]
            is_best, state.best_metric, state.best_global_step, control.should_training_stop = (
                eldest
            )
        return is_best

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
        if self._flags and self.args.auto_find_batch_size:
            self._raise_if_out_of_memory(self._flags.settle())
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


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value
