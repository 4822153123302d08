"""The adapter that trains with ACTC in place of DDP under Hugging Face Accelerate."""

import contextlib
import copy
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import nn
from torch.optim import Optimizer

from .._utils.extras import require
from ..cluster.rendezvous import identity
from ..engine.selection import is_wrapped
from ..optim.common_model import lacks_many_steps, shared_models
from ..optim.optimizer import ACTCOptimizer, averaged
from ..parameters.trainable import parameters_of
from . import own_state
from .wrapping import Settings, agents_in

require("accelerate", "accelerate")

from accelerate import Accelerator  # noqa: E402

_OTHER_ENGINES = ("DEEPSPEED", "FSDP", "MEGATRON_LM", "XLA")


class ACTCAccelerator(Accelerator):
    """An `Accelerator` whose `prepare` wraps the optimizer in ACTC, instead of the model in DDP.

    `actc_options` go to `actc.wrap`. With `devices_per_agent`, DDP joins that many consecutive
    ranks into one agent. The other arguments are `Accelerator`'s.
    """

    def __init__(
        self,
        *args: Any,
        actc_options: Mapping[str, Any] | None = None,
        devices_per_agent: int = 1,
        **kwargs: Any,
    ) -> None:
        self._actc = Settings(actc_options, devices_per_agent)
        super().__init__(*args, **kwargs)
        check_engine(self)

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
        return super().prepare_optimizer(self._actc.wrap(optimizer, model), device_placement)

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
            folder = super().save_state(*args, **kwargs)
        models = nn.ModuleList(self._plain_models())
        own_state.save(Path(folder, own_state.file_name()), models, self.agents)
        return folder

    def load_state(self, *args: Any, **kwargs: Any) -> None:
        folders: list[str] = []  # Accelerate may choose the folder itself, so a hook records it
        with self.register_load_state_pre_hook(lambda _, folder: folders.append(folder)):
            super().load_state(*args, **kwargs)
        models = nn.ModuleList(self._plain_models())
        own_state.load(Path(folders[0], own_state.file_name()), models, self.agents)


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
