"""The adapter that trains with ACTC in place of DDP under Hugging Face Accelerate."""

import contextlib
import copy
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from torch import nn
from torch.optim import Optimizer

from ..._utils.patching import replaced
from ...cluster.rendezvous import count_founders, identity
from ...errors import RefusedError
from ...optim.agent.tracked import is_wrapped
from ...optim.common_model import shared_models
from ...optim.optimizer import ACTCOptimizer, averaged
from ...parameters.trainable import parameters_of
from .. import keeping, own_state
from ..collectives import alone_at_own_pace, has_started_late, is_alone
from ..job_records import check_recipe, recipe_of
from ..own_pace import check_scheduler
from ..steps import Flags, report_loss
from ..survivors import survivor_group
from ..wrapping import Settings, agents_in
from . import checkpoints, data
from .data import DividedLoader, Loaders, skip_batches
from .own_pace import on_the_clock

_OTHER_ENGINES = ("DEEPSPEED", "FSDP", "MEGATRON_LM", "XLA")
_STEPS_PER_CHECK = 8  # a loop that checks its trigger this rarely can afford to wait for the answer
_CANNOT_REJOIN = (
    "This host cannot rejoin the running job, since its loop is at another step than the others'. "
    "They go on without it. To let it return, drive the loop by accelerator.agents[0].steps, and "
    "pass rejoins=True to ACTCAccelerator."
)


class ACTCAccelerator(Accelerator):
    """An `Accelerator` whose `prepare` wraps the optimizer in ACTC, instead of the model in DDP.

    `actc_options` go to `actc.wrap`. With `devices_per_agent`, DDP joins that many consecutive
    ranks into one agent. With `rejoins`, the loop promises to take its position from
    `agents[0].steps`, so a lost host may come back. The other arguments are `Accelerator`'s.
    """

    def __init__(
        self,
        *args: Any,
        actc_options: Mapping[str, Any] | None = None,
        devices_per_agent: int = 1,
        rejoins: bool = False,
        **kwargs: Any,
    ) -> None:
        self._actc, self._rejoins = Settings(actc_options, devices_per_agent), rejoins
        if self._actc.continues and has_started_late() and not rejoins:
            raise RefusedError(_CANNOT_REJOIN)
        super().__init__(*args, **kwargs)
        check_engine(self)
        self._actc.prepare_for_a_late_start()
        self._loaders = Loaders(
            self, super().prepare_data_loader, lambda: next(iter(self.agents), None), self._actc
        )
        self._flags: Flags | None = None
        self._uses_triggers, self._is_triggered, self._checked_at = False, False, 0

    def prepare(self, *args: Any, device_placement: Any = None) -> Any:
        # An optimizer is wrapped with its model, which has to be on its device by then.
        order = sorted(range(len(args)), key=lambda k: not isinstance(args[k], nn.Module))
        if device_placement is not None and len(device_placement) == len(args):
            device_placement = [device_placement[k] for k in order]
        prepared = super().prepare(*(args[k] for k in order), device_placement=device_placement)
        if len(args) == 1:
            return prepared
        return tuple(prepared[order.index(k)] for k in range(len(args)))

    def prepare_model(
        self, model: nn.Module, device_placement: bool | None = None, evaluation_mode: bool = False
    ) -> nn.Module:
        return prepare_model(self, self._actc, model, device_placement, evaluation_mode)

    def prepare_optimizer(self, optimizer: Optimizer, device_placement: bool | None = None) -> Any:
        wanted = set(map(id, parameters_of(optimizer)))
        models = [m for m in self._plain_models() if any(id(p) in wanted for p in m.parameters())]
        if not (models or agents_in([optimizer])):
            raise ValueError("Prepare the model before its optimizer, or both in one call.")
        model = models[0] if len(models) == 1 else nn.ModuleList(models)
        wrapped = self._actc.wrap(optimizer, model)
        if not self.agents:
            self._watch(agents_in([wrapped])[0])
        return super().prepare_optimizer(wrapped, device_placement)

    def prepare_data_loader(self, data_loader: Any, *args: Any, **kwargs: Any) -> Any:
        """Collective."""
        name, steps = f"loader {len(self._dataloaders)}", self.gradient_accumulation_steps
        return self._loaders.prepare(name, data_loader, *args, accumulation=steps, **kwargs)

    def skip_first_batches(self, dataloader: Any, num_batches: int = 0) -> Any:
        return skip_batches(dataloader, num_batches, super().skip_first_batches)

    def prepare_scheduler(self, scheduler: Any) -> Any:
        """Collective."""
        check_recipe(f"scheduler {len(self._schedulers)}", recipe_of([scheduler]))
        prepared = super().prepare_scheduler(scheduler)
        if (founders := count_founders()) < self.num_processes:  # it steps once for each process
            prepared.step = replaced(self.state, "num_processes", founders)(prepared.step)
        if self._actc.has_own_pace:
            check_scheduler(scheduler)
            for agent in agents_in(self._optimizers)[:1]:
                prepared.step = on_the_clock(prepared, agent)
        return prepared

    # ---- gathers, in which no example counts twice

    @property
    def _divided(self) -> DividedLoader | None:
        loader = self.gradient_state.active_dataloader
        return loader if issubclass(type(loader), DividedLoader) else None

    def _alone_if_evaluating(self) -> contextlib.AbstractContextManager[None]:
        """At the own pace, an agent evaluates all of its data by itself."""
        is_evaluating = self._loaders.activity.is_evaluating
        return alone_at_own_pace() if is_evaluating else contextlib.nullcontext()

    def gather(self, tensor: Any) -> Any:
        may_be_short = self._divided is not None and self._divided.dealer is None
        is_usual = survivor_group() is None and not may_be_short
        with self._alone_if_evaluating():
            return super().gather(tensor) if is_usual else data.gather(tensor)

    def gather_for_metrics(self, input_data: Any, use_gather_object: bool = False) -> Any:
        if self._loaders.activity.is_evaluating:
            is_tensors = data.has_only_tensors(input_data) and not use_gather_object
            return self.gather(input_data) if is_tensors else list(input_data)
        if self._divided is None:
            return super().gather_for_metrics(input_data, use_gather_object)
        if use_gather_object or not data.has_only_tensors(input_data):
            return data.gather_objects(input_data, *self._divided.counts)
        return data.gather(input_data, *self._divided.counts)

    def reduce(self, tensor: Any, reduction: str = "sum", scale: float = 1.0) -> Any:
        if survivor_group() is None:
            return super().reduce(tensor, reduction, scale)
        with self._alone_if_evaluating():
            return data.reduce(tensor, reduction)

    def pad_across_processes(
        self, tensor: Any, dim: int = 0, pad_index: int = 0, pad_first: bool = False
    ) -> Any:
        pad = super().pad_across_processes if survivor_group() is None else data.pad
        with self._alone_if_evaluating():
            return pad(tensor, dim, pad_index, pad_first)

    def wait_for_everyone(self) -> None:
        """At the own pace, the shared model then has every agent's steps."""
        self._loaders.activity.is_evaluating = False
        if not self._join():
            super().wait_for_everyone()

    def end_training(self) -> None:
        self._join()
        super().end_training()

    def _join(self) -> bool:
        for agent in self.agents if self._actc.has_own_pace else ():
            own = agent.communicator
            if not (own.is_late or own.has_left or own.is_averaging or own.shows_shared_model):
                agent.join()
                return True
        return False

    # ---- steps

    def _watch(self, agent: ACTCOptimizer) -> None:
        self._flags, self._checked_at = Flags(agent, ("trigger",)), agent.steps
        steps = [agent.steps]

        def before_step(*_: Any) -> None:
            steps[0] = agent.steps

        def after_step(*_: Any) -> None:
            if self._actc.has_own_pace:
                self._is_triggered |= agent.should_stop
                return
            if agent.steps != steps[0] + 1 and not self._rejoins:
                agent.close()
                raise RefusedError(_CANNOT_REJOIN)
            if self._flags and self._uses_triggers:
                self._is_triggered |= "trigger" in self._flags.poll()

        agent.register_step_pre_hook(before_step)
        agent.register_step_post_hook(after_step)

    def set_trigger(self) -> None:
        """`check_trigger` shows it on all ranks after one and the same step, a few steps on."""
        if self._flags is None:
            return super().set_trigger()
        self._flags.raise_("trigger")

    def check_trigger(self) -> bool:
        if self._flags is None:
            return super().check_trigger()
        self._uses_triggers = True
        before, self._checked_at = self._checked_at, self._flags.agent.steps
        if not self._actc.has_own_pace and (
            self.num_processes == 1
            or self._checked_at - before >= _STEPS_PER_CHECK
            or not self._checked_at
        ):
            self._is_triggered |= "trigger" in self._flags.settle()
        is_triggered, self._is_triggered = self._is_triggered, False
        return is_triggered

    def backward(self, *args: Any, **kwargs: Any) -> None:
        parameters = (p for model in self._models for p in model.parameters())
        if self._models and not self.agents and not any(map(is_wrapped, parameters)):
            raise ValueError("Pass the optimizer to prepare() too: it is what communicates.")
        self._loaders.activity.note_backward_pass()
        report_loss(self.agents, args[0] if args else kwargs.get("loss"))
        super().backward(*args, **kwargs)

    def _plain_models(self) -> list[nn.Module]:
        ddp = nn.parallel.DistributedDataParallel
        return [model.module if isinstance(model, ddp) else model for model in self._models]

    @property
    def agents(self) -> list[ACTCOptimizer]:
        """The prepared optimizers as `actc.wrap` returned them, for `stats()` and the like."""
        return agents_in(self._optimizers)

    @contextlib.contextmanager
    def averaged(self, *, keep: bool = False, precision: float | None = None) -> Iterator[None]:
        """Collective: within this context, the prepared models hold the mean over the agents."""
        with averaged(
            self.agents, nn.ModuleList(self._plain_models()), keep=keep, precision=precision
        ):
            yield

    def shared_model(self, latest: bool = True) -> contextlib.AbstractContextManager[None]:
        """Within this context, the prepared models hold the shared model, as in `ACTCOptimizer`.

        Where the agents keep no shared model, the weights stay this agent's own.
        """
        return shared_models(self.agents, latest)

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with self._exporting(latest=True):
            super().save_model(*args, **kwargs)

    def get_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        with self._exporting(latest=True) as is_swapped:
            state = super().get_state_dict(*args, **kwargs)
            return copy.deepcopy(state) if is_swapped else state

    @contextlib.contextmanager
    def _exporting(self, latest: bool = False) -> Iterator[bool]:
        """Yields whether it has put in other weights. One process of a node cannot do so alone."""
        agents = [each for each in self.agents if each._tracker.placement.size == 1]
        before = [each.communicator.shows_shared_model for each in agents]
        with shared_models(agents, latest):
            yield before != [each.communicator.shows_shared_model for each in agents]

    def save_state(self, output_dir: Any = None, *args: Any, **kwargs: Any) -> Any:
        """It replaces or deletes an older checkpoint only once the new one is whole."""
        config, agents = self.project_configuration, self.agents
        if not agents:
            return super().save_state(output_dir, *args, **kwargs)
        is_numbered, job = config.automatic_checkpoint_naming, agents[0].communicator.ancestry
        name = f"checkpoint_{config.iteration}"
        folder = Path(self.project_dir, "checkpoints", name) if is_numbered else Path(output_dir)
        # A hook would write its files on rank 0 alone, and a copy without them would not load.
        is_hosts_first = self.is_local_main_process
        is_main = self.is_main_process or (config.save_on_each_node and is_hosts_first)
        makes_copy = is_hosts_first and not (is_main or self._save_model_state_pre_hook)
        usual, disk = super().save_state, keeping.Disk()

        def write(place: Path, is_whole: bool) -> None:
            plain = replace(config, automatic_checkpoint_naming=False, save_on_each_node=is_whole)
            with disk.trying(place), checkpoints.staged(place, job) as staging:
                with replaced(self, "project_configuration", plain):
                    usual(str(staging), *args, **kwargs)
                if is_whole:
                    keeping.stamp(staging, job)

        with self._exporting(), own_state.without_buffers(agents):
            write(folder, is_main)
            if makes_copy and not keeping.is_same(checkpoints.ancestry_in(folder), job):
                write(own := checkpoints.folder_for_copy(folder), True)
                if keeping.is_same(checkpoints.ancestry_in(folder), job):  # it is rank 0's disk
                    shutil.rmtree(own, ignore_errors=True)
        config.iteration += 1
        if disk.problem and self.num_processes == 1:
            disk.check_any_wrote(True)
        is_saved, models = disk.problem is None, nn.ModuleList(self._plain_models())
        with disk.trying(folder):
            if is_saved and is_numbered and config.total_limit and is_hosts_first:
                checkpoints.rotate(folder, config.total_limit, job)
        with disk.trying(folder):
            own_state.save(folder / own_state.file_name(), models, agents, writes=is_saved)
        return folder

    def load_state(self, input_dir: Any = None, *args: Any, **kwargs: Any) -> None:
        """Collective. A host that lacks the best of the hosts' checkpoints fetches it."""
        config, agents = self.project_configuration, self.agents
        is_own = self._actc.has_own_pace
        if input_dir is None and config.automatic_checkpoint_naming:
            root = Path(self.project_dir, "checkpoints")
            input_dir, seen = checkpoints.settle(checkpoints.numbered(root), root, is_own)
            if input_dir is None and not is_alone():
                raise FileNotFoundError(f"No host has a checkpoint in {self.project_dir}.")
            if input_dir is None:
                return
            config.iteration = checkpoints.number_of(input_dir) + 1
        elif input_dir is not None and agents:
            found, seen = checkpoints.settle([Path(input_dir).expanduser()], None, is_own)
            if found is None and is_alone():
                return
        else:
            return super().load_state(input_dir, *args, **kwargs)
        live = [
            t
            for each in self.agents
            if each.communicator.is_late
            for t in each.communicator.tensors
        ]
        kept = [tensor.detach().clone() for tensor in live]  # the running job's model wins
        with own_state.of_any_rank(self.agents):
            super().load_state(str(input_dir), *args, **kwargs)
        with torch.no_grad():
            for tensor, values in zip(live, kept, strict=True):
                tensor.copy_(values)
        models = nn.ModuleList(self._plain_models())
        own_state.load(Path(input_dir, own_state.file_name()).expanduser(), models, agents)
        for agent in agents[:1]:
            if is_own:  # the hosts have loaded different steps, and the loop needs the job's
                agent._tracker.prepare()
            agent.communicator.drop_branches(seen)


def check_engine(accelerator: Accelerator) -> None:
    if accelerator.num_processes != (agents := identity()[1]):
        raise ValueError(
            f"{agents} processes were launched, and Accelerate sees {accelerator.num_processes}, "
            "so all would train on the same batches. With no GPU, pass cpu=True, or use_cpu=True "
            "in TrainingArguments."
        )
    parallelism = getattr(accelerator, "parallelism_config", None)
    splits_the_model = getattr(parallelism, "non_data_parallel_size", 1) > 1
    if (engine := accelerator.distributed_type.name) in _OTHER_ENGINES or splits_the_model:
        raise ValueError(
            f"ACTC takes the place of DDP, and cannot run under this set-up ({engine}). Turn it "
            "off, or shard with FSDP2 in a loop of your own, as docs/nodes.md shows."
        )


def prepare_model(
    accelerator: Accelerator,
    settings: Settings,
    model: nn.Module,
    device_placement: bool | None = None,
    evaluation_mode: bool = False,
) -> nn.Module:
    """Prepare a model as Accelerate does, but use DDP only among the devices of one agent.

    Accelerate's evaluation mode places the model and sets up mixed precision, and skips only DDP.
    """
    model = Accelerator.prepare_model(accelerator, model, device_placement, evaluation_mode=True)
    ddp = nn.parallel.DistributedDataParallel
    is_trained = not evaluation_mode and any(p.requires_grad for p in model.parameters())
    if not is_trained or isinstance(model, ddp) or (group := settings.node_group()) is None:
        return model
    handler = accelerator.ddp_handler
    joined = ddp(model, process_group=group, **(handler.to_kwargs() if handler else {}))
    accelerator._models[:] = [joined if each is model else each for each in accelerator._models]
    return joined
