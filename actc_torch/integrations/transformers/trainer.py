"""The adapter that trains with ACTC in place of DDP under Hugging Face Transformers' `Trainer`."""

import contextlib
import functools
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from transformers import DefaultFlowCallback, PreTrainedModel, Trainer, TrainerCallback
from transformers import trainer as trainer_module

from ..._utils.ancestry import Ancestry
from ..._utils.patching import replaced
from ...cluster.rendezvous import count_founders
from ...optim.common_model import common_model, shared_models
from ...optim.optimizer import ACTCOptimizer
from .. import keeping, own_state
from ..accelerate.accelerator import check_engine, prepare_model
from ..accelerate.data import Loaders, skip_batches
from ..collectives import (
    alone_at_own_pace,
    copy_differing,
    gather_json,
    is_alone,
    is_at_own_pace,
    is_first_in,
)
from ..holding import Holder
from ..job_records import check_recipe, recipe_of
from ..own_pace import check_scheduler, refusal
from ..steps import BlockingCalls, Flags, Schedule, report_loss
from ..wrapping import Settings, agents_in, statistics
from . import checkpoints, generating
from .evaluation import Evaluation
from .loop import FullMemory, LocalGathers, Rejoining
from .own_pace import OwnPaceLoop

_RECIPE = (
    "lr_scheduler_type", "lr_scheduler_kwargs", "warmup_steps", "max_grad_norm", "eval_strategy",
    "eval_steps", "eval_delay", "save_strategy", "save_steps", "load_best_model_at_end",
)  # fmt: skip
_STOP = "should_training_stop"
_CONTROLS = (_STOP, "should_epoch_stop", "should_evaluate", "should_save")


def _nothing(*_: Any, **__: Any) -> None:
    pass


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

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        self._trainer._begin_at_own_pace()

    def on_optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        if self._trainer._own_pace:
            self._trainer._own_pace.after_optimizer_step()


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
        self._held, self._blocking = Holder(), BlockingCalls()
        self._run: _Run | None = None
        self._own_pace: OwnPaceLoop | None = None  # in its place
        self._length: dict[str, Any] | None = None  # of the run
        self._resumed_from: Any = None
        self._schedule: Schedule | None = None
        self._seen: list[Ancestry] = []  # the checkpoints that there were when `train()` began
        self._log_disk, self._statistics = keeping.Disk(), dict[str, float]()
        self._is_writer: bool | None = None  # of the run's folder, once that is known
        super().__init__(*args, **kwargs)
        self.accelerator.prepare_data_loader = self._evaluation.prepare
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
        if self._actc.continues:
            generating.keep_groups_whole(self.args)
        if self._actc.has_own_pace:
            generating.prepare_for_own_pace(self.args)
            if self.args.train_sampling_strategy == "batch_rebalance":
                cause = "it lays out the batches of all ranks together"
                raise refusal('"batch_rebalance"', cause, 'Use "group_by_length"')
        self.accelerator.prepare_model = functools.partial(
            prepare_model, self.accelerator, self._actc
        )
        self._gathers, usual = LocalGathers(self.accelerator), self.accelerator.prepare_data_loader
        self._loaders = Loaders(self.accelerator, usual, lambda: self.agent, self._actc)
        self._evaluation = Evaluation(self, self._loaders)
        self.accelerator.prepare_data_loader = self._evaluation.prepare
        if getattr(self.args, "precompute_ref_log_probs", False):  # TRL does so in __init__
            self.accelerator.prepare_data_loader = functools.partial(
                self._loaders.prepare, "reference", needs_same="precompute_ref_log_probs=True"
            )

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        super().create_optimizer(*args, **kwargs)
        self.optimizer: Any = self._actc.wrap(self.optimizer, self.model)
        return self.optimizer

    # ---- the data, which may be each host's own

    def _inner_training_loop(self, *args: Any, **kwargs: Any) -> Any:
        """Only this call for the loader is collective: a script may make others on one rank."""
        usual, stack = self.get_train_dataloader, contextlib.ExitStack()
        needs_same = ""  # these samplers lay out the batches of all ranks together
        if generating.generates(self.args):
            needs_same = "A trainer that generates its batches"
        elif self.args.train_sampling_strategy == "batch_rebalance":
            needs_same = 'train_sampling_strategy="batch_rebalance"'
        how: dict[str, Any] = {
            "accumulation": self.args.gradient_accumulation_steps,
            "needs_same": needs_same,
        }
        if self._actc.has_own_pace:
            how["repeats"] = generating.repeats_of(self.args)

        def get_once() -> Any:
            stack.close()
            prepare = functools.partial(self._loaders.prepare, "training", **how)
            with replaced(self.accelerator, "prepare_data_loader", prepare):
                return usual()

        with stack:
            stack.enter_context(replaced(self, "get_train_dataloader", get_once))
            return super()._inner_training_loop(*args, **kwargs)

    def get_resumed_dataloader(self, dataloader: Any, num_batches: int) -> Any:
        return skip_batches(dataloader, num_batches, super().get_resumed_dataloader)

    def set_initial_training_values(self, args: Any, dataloader: Any) -> Any:
        values = super().set_initial_training_values(args, dataloader)
        own = {"steps": values[-1], "processes": count_founders()}
        own["epochs"] = args.num_train_epochs if args.max_steps <= 0 else None
        self._length = checkpoints.agree_on_length(self._resumed_from, own)
        if self._length["steps"] != values[-1]:
            with replaced(args, "max_steps", self._length["steps"]):
                values = super().set_initial_training_values(args, dataloader)
        recipe = {"the number of steps": values[-1], "the steps in an epoch": values[1]}
        check_recipe("trainer", recipe | {name: getattr(args, name) for name in _RECIPE})
        return values

    def create_scheduler(self, *args: Any, **kwargs: Any) -> Any:
        scheduler = super().create_scheduler(*args, **kwargs)
        if self.is_in_train:
            if self._actc.has_own_pace:
                check_scheduler(self.lr_scheduler)
            check_recipe("scheduler", recipe_of([self.lr_scheduler]))
            self._schedule = Schedule(self.lr_scheduler) if self._actc.continues else None
        return scheduler

    def _init_training_state(self, *args: Any, **kwargs: Any) -> Any:
        """The checkpoint of a host that joins may be beyond the job's step, even at the end."""
        position = super()._init_training_state(*args, **kwargs)
        return (0, 0) if is_alone() or self._actc.has_own_pace else position

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        run = Path(self.args.output_dir)
        checkpoint, self._seen = checkpoints.agree_on_checkpoint(
            resume_from_checkpoint, run, self._actc.has_own_pace
        )
        self._resumed_from = checkpoint
        handler, ours = self.callback_handler, _AfterTheFlow(self)
        is_flow = [isinstance(each, DefaultFlowCallback) for each in handler.callbacks]
        handler.callbacks.insert(is_flow.index(True) + 1 if any(is_flow) else 0, ours)
        ending = functools.partial(self._end_step, handler.on_step_end)
        try:
            with replaced(handler, "on_step_end", ending):
                return super().train(checkpoint, *args, **kwargs)
        finally:
            handler.callbacks.remove(ours)
            if self._own_pace:
                self._own_pace.close()
            self._run = self._own_pace = None

    def _begin_at_own_pace(self) -> None:
        if self._actc.has_own_pace and self._schedule:
            self._own_pace = OwnPaceLoop(self, self._schedule, Path(self.args.output_dir))
            self._agents[0].communicator.drop_branches(self._seen)
            self._is_final = False

    # ---- a step, in which nothing waits for another host

    def _run_epoch(self, **given: Any) -> None:
        if self._own_pace:
            self._own_pace.run_epochs(super()._run_epoch, **given)
            return
        if self._run is None:
            flags = Flags(self._agents[0], ending=(_STOP, "should_save"))
            steps = given["num_update_steps_per_epoch"]
            rejoining = Rejoining(self, flags.agent, steps, self._schedule)
            self._run = _Run(flags, FullMemory(self, flags), rejoining)
            flags.agent.communicator.drop_branches(self._seen)
        with self._run.memory.guarding_steps():
            self._run.rejoining.run_epoch(super()._run_epoch, **given)

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        drawn = super().get_batch_samples(*args, **kwargs)
        if self._run:
            self._run.rejoining.before_step()
        return drawn

    def _get_num_items_in_batch(self, *args: Any, **kwargs: Any) -> Any:
        is_training = bool(self._run or self._own_pace) and not self._gathers.is_evaluating
        with self._gathers.counting_items(self.agent if is_training else None):
            return super()._get_num_items_in_batch(*args, **kwargs)

    def _track_num_input_tokens(self, *args: Any, **kwargs: Any) -> None:
        with self._gathers.answering_locally(everything=True):
            super()._track_num_input_tokens(*args, **kwargs)

    def store_flos(self) -> None:
        self.state.total_flos += self.current_flos * self.args.world_size
        self.current_flos = 0

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        self._is_final, self._evaluation.weight, self._statistics = False, None, {}
        self._held.release()
        loss, run = torch.zeros((), device=self.args.device), self._run
        if not (run and run.memory.is_idle):
            catching = run.memory.catching() if run else contextlib.nullcontext()
            with (
                catching,
                self._blocking.watching(),
                self._gathers.answering_locally(agent=self.agent),
                generating.own_completions(self, stands_alone=self._actc.continues),
            ):
                loss = super().training_step(*args, **kwargs)
        loss = loss * self._gathers.to_own_mean
        if self.agent:
            self.agent.communicator.reporter.last_step = self.state.max_steps
            report_loss([self.agent], loss * self.args.gradient_accumulation_steps)
        return loss

    def _clip_grad_norm(self, *args: Any, **kwargs: Any) -> Any:
        is_idle = self._run and self._run.memory.is_idle
        return torch.zeros(()) if is_idle else super()._clip_grad_norm(*args, **kwargs)

    def _end_step(self, call_callbacks: Any, *args: Any, **kwargs: Any) -> Any:
        if self._own_pace:
            self._own_pace.before_callbacks()
            return call_callbacks(*args, **kwargs)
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
        elif self._own_pace:
            self._own_pace.share_a_stop()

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
            logs.update(self._statistics or statistics(self._agents))
        before = set(logs)
        with self._log_disk.trying("its log"):
            super().log(logs, *args, **kwargs)
        if self._evaluation.weight is not None and any(k.endswith("_runtime") for k in before):
            added = {name: logs[name] for name in logs.keys() - before}  # such as TRL's accuracy
            logs.update(self._evaluation.mean_of(added)[0])
        self._evaluation.weight = None

    def _determine_best_metric(self, *args: Any, **kwargs: Any) -> bool:
        is_best = super()._determine_best_metric(*args, **kwargs)
        return self._run.rejoining.agree_on_the_best(is_best) if self._run else is_best

    # ---- the common model, which stays in place from an evaluation or checkpoint to the next step

    def _hold(self) -> None:
        if not self._is_final:
            is_last = self.state.global_step >= self.state.max_steps
            if is_last and not self._statistics:  # the last log is of the steps, as the others are
                self._statistics = statistics(self._agents)
            self._held.hold(self._agents, self.model, self.callback_handler.callbacks, is_last)

    def _hold_if_due(self) -> None:
        if self.control.should_evaluate or self.control.should_save:
            self._hold()

    def evaluation_loop(self, dataloader: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        self._hold()
        usual = super().evaluation_loop
        needs_all = self.compute_metrics is not None or description == "Prediction"
        with replaced(self._gathers, "is_evaluating", True), alone_at_own_pace():
            output = self._evaluation.run(
                lambda loader: usual(loader, description, *args, **kwargs), dataloader, needs_all
            )
        if description == "Prediction" or is_at_own_pace():  # no metric of its log is a mean
            self._evaluation.weight = None
        return output

    def _finalize_training(self, trial: Any, *args: Any, **kwargs: Any) -> Any:
        self._held.release()
        if self._run:
            self._run.memory.check_at_the_end()
        elif self._own_pace:
            self._own_pace.run.finish()
        if not self._is_final:
            self._held.finish(self._agents, self.model, self.callback_handler.callbacks)
            with common_model(self._agents, self.model, keep=True):
                self._is_final = True
                if hasattr(self.optimizer, "eval"):  # schedule-free
                    self.optimizer.eval()
        self._is_writer = is_first_in(Path(self.args.output_dir))
        self._settle_the_best(Path(self._get_output_dir(trial)))
        with self._writing_if_first():
            return super()._finalize_training(trial, *args, **kwargs)

    def _settle_the_best(self, run: Path) -> None:
        """A host that was away, or had no room, lacks the best checkpoint. It takes the weights."""
        state, job = self.state, self._agents[0].communicator.ancestry
        with keeping.Disk().trying(run):
            if self._is_writer:
                checkpoints.protect(run, job, None, self.args)
        gather_json(None)
        usual = checkpoints.folder_for(run, state.best_global_step or 0)
        places = usual, Path(state.best_model_checkpoint or usual)
        found = {path: checkpoints.ancestry_in(path) for path in places}
        steps = {path: held.step for path, held in found.items() if held and job.holds(held)}
        best = next(iter(steps), None)
        merit: list[float] = [steps[best]] if best else []  # of two that were best, the later is
        if self._own_pace and best:  # each has evaluated and saved models of its own
            sign = 1 if self.args.greater_is_better else -1
            merit = [sign * float(state.best_metric or 0), -self.args.process_index]
        told = gather_json(merit)
        holder = max(told, key=told.__getitem__)
        state.best_model_checkpoint = str(best) if best and merit == told[holder] else None
        if self.args.load_best_model_at_end and any(e != told[holder] for e in told.values()):
            if state.best_model_checkpoint:
                self._load_best_model()
            copy_differing(self.model, holder)

    # ---- checkpoints, which the first process of each disk writes

    def _writing_if_first(self) -> contextlib.AbstractContextManager[None]:
        return replaced(type(self.args), "should_save", self._is_writer)

    def _save_checkpoint(self, model: Any, trial: Any, *args: Any, **kwargs: Any) -> None:
        self._hold()
        with alone_at_own_pace():
            self._write_checkpoint(model, trial, *args, **kwargs)

    def _write_checkpoint(self, model: Any, trial: Any, *args: Any, **kwargs: Any) -> None:
        run, disk = Path(self._get_output_dir(trial)), keeping.Disk()
        folder = checkpoints.folder_for(run, self.state.global_step)
        self._is_writer = writes = is_first_in(run)
        if self._own_pace and not writes:  # its files would belong to no checkpoint
            return
        with disk.trying(folder):
            if writes:
                job = self._agents[0].communicator.ancestry
                checkpoints.protect(run, job, folder, self.args)
                keeping.stamp(folder, job, length=self._length)
        gather_json(None)  # nobody writes into a folder that is about to be set aside
        with disk.trying(folder):
            if not self.args.save_only_model:
                own_state.save(folder / own_state.file_name(), self.model, self._agents)
        # One that fails before `Trainer`'s barrier would leave the others waiting there.
        with disk.trying(folder), self._writing_if_first(), replaced(dist, "barrier", _nothing):
            if not disk.problem:
                with own_state.without_buffers(self._agents):
                    super()._save_checkpoint(model, trial, *args, **kwargs)
        try:
            disk.check_any_wrote(writes)
        finally:
            if writes and disk.problem and checkpoints.ancestry_in(folder) is None:
                shutil.rmtree(folder, ignore_errors=True)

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
        # Before `train()` has ended, as after an interrupt, the model has this agent's own weights.
        agents = [each for each in self._agents if each._tracker.placement.size == 1]
        common = shared_models([] if self._is_final else agents, latest=True)
        with replaced(type(self.args), "should_save", writes), on_any_rank, common:
            super().save_model(output_dir, *args, **kwargs)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        with own_state.of_any_rank(self._agents):
            super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None:
            own_state.load(Path(checkpoint, own_state.file_name()), self.model, self._agents)
            self._is_final = False
