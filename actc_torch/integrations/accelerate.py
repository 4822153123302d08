"""The adapter that trains with ACTC in place of DDP under Hugging Face Accelerate."""

import contextlib
import copy
import shutil
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from .._utils.extras import require
from .._utils.patching import replaced
from ..cluster.rendezvous import identity
from ..engine.selection import is_wrapped
from ..errors import MembershipError
from ..optim.common_model import lacks_many_steps, shared_models
from ..optim.optimizer import ACTCOptimizer, averaged
from ..parameters.trainable import parameters_of
from . import accelerate_checkpoints as checkpoints
from . import own_state
from .collectives import has_started_late
from .flags import Flags
from .loaders import prepare_without_dispatching
from .wrapping import Settings, agents_in

require("accelerate", "accelerate")

from accelerate import Accelerator  # noqa: E402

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
            raise MembershipError(_CANNOT_REJOIN)
        super().__init__(*args, **kwargs)
        check_engine(self)
        self._actc.prepare_for_a_late_start()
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
        usual = super().prepare_data_loader
        return prepare_without_dispatching(self, usual, data_loader, *args, **kwargs)

    def _watch(self, agent: ACTCOptimizer) -> None:
        self._flags, self._checked_at = Flags(agent), agent.steps
        steps = [agent.steps]

        def before_step(*_: Any) -> None:
            steps[0] = agent.steps

        def after_step(*_: Any) -> None:
            if agent.steps > steps[0] + 1 and not self._rejoins:
                agent.close()
                raise MembershipError(_CANNOT_REJOIN)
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
        if (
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

    def shared_model(self) -> contextlib.AbstractContextManager[None]:
        """Within this context, the prepared models hold the shared model. It sends nothing.

        Where the agents keep no shared model, the weights stay this agent's own.
        """
        return shared_models(self.agents)

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with self._exporting() as is_swapped:
            if is_swapped and any(map(lacks_many_steps, self.agents)):
                warnings.warn(
                    "The shared model lacks the last cycle's steps, which are much of so short a "
                    "run. Call accelerator.agents[0].join() on every process before exporting.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            super().save_model(*args, **kwargs)

    def get_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        with self._exporting() as is_swapped:
            state = super().get_state_dict(*args, **kwargs)
            return copy.deepcopy(state) if is_swapped else state

    @contextlib.contextmanager
    def _exporting(self) -> Iterator[bool]:
        """Yields whether it has put in other weights. One process of a node cannot do so alone."""
        agents = [each for each in self.agents if each._tracker.placement.size == 1]
        before = [each.communicator.shows_shared_model for each in agents]
        with shared_models(agents):
            yield before != [each.communicator.shows_shared_model for each in agents]

    def save_state(self, *args: Any, **kwargs: Any) -> Any:
        with self._exporting(), own_state.without_buffers(self.agents):
            folder = Path(super().save_state(*args, **kwargs))
            self._keep_on_this_host(folder)
        models = nn.ModuleList(self._plain_models())
        own_state.save(Path(folder, own_state.file_name()), models, self.agents)
        return folder

    def _keep_on_this_host(self, folder: Path) -> None:
        config, agents = self.project_configuration, self.agents
        if self.num_processes == 1 or not agents:
            return
        steps = max(each.steps for each in agents)
        if self.is_main_process or (config.save_on_each_node and self.is_local_main_process):
            return checkpoints.stamp(folder, steps)
        # A hook would write its files on rank 0 alone, and a copy without them would not load.
        if not self.is_local_main_process or self._save_model_state_pre_hook:
            return
        copy_config = replace(config, automatic_checkpoint_naming=False, save_on_each_node=True)
        with replaced(self, "project_configuration", copy_config):
            own = Path(super().save_state(str(checkpoints.folder_for_copy(folder))))
        checkpoints.stamp(own, steps)
        if checkpoints.steps_in(folder) == steps:  # rank 0 has this disk too
            shutil.rmtree(own)
        if config.automatic_checkpoint_naming and config.total_limit:
            for old in checkpoints.numbered(folder.parent)[: -config.total_limit]:
                shutil.rmtree(old, ignore_errors=True)

    def load_state(self, input_dir: Any = None, *args: Any, **kwargs: Any) -> None:
        """Collective. A host that lacks the newest of the hosts' checkpoints fetches it."""
        if input_dir is None and self.project_configuration.automatic_checkpoint_naming:
            input_dir = checkpoints.newest_of_all_hosts(Path(self.project_dir, "checkpoints"))
            if input_dir is None:
                raise FileNotFoundError(f"No host has a checkpoint in {self.project_dir}.")
            self.project_configuration.iteration = int(input_dir.name.partition("_")[2]) + 1
        if input_dir is not None and self.num_processes > 1 and self.agents:
            is_there = checkpoints.complete(Path(input_dir).expanduser())
            if self.agents[0].communicator.is_late and not is_there:
                return
        live = [
            t
            for each in self.agents
            if each.communicator.is_late
            for t in each.communicator.tensors
        ]
        kept = [tensor.detach().clone() for tensor in live]  # the running job's model wins
        with own_state.of_any_rank(self.agents):
            super().load_state(input_dir and str(input_dir), *args, **kwargs)
        with torch.no_grad():
            for tensor, values in zip(live, kept, strict=True):
                tensor.copy_(values)
        models = nn.ModuleList(self._plain_models())
        own_state.load(Path(input_dir, own_state.file_name()).expanduser(), models, self.agents)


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
