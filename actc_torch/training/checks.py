"""Finding what is wrong with a job's flags, data and model once, before any agent starts."""

import contextlib
import itertools
import re
from collections.abc import Sequence

import torch
from torch import nn

from . import gpt
from .arrow_tables import is_hub_name
from .classifier import is_classifier, make_model
from .config import TrainConfig, path_for
from .finetuning.preparation import Preparation
from .image_task import load_agent_data
from .sources import find_sources

_TEXT_FLAGS = (
    "encoding",
    "column",
    "format",
    "context",
    "lora",
    "tokens",
    "from_scratch",
    "load_in_4bit",
)


def check_flags(config: TrainConfig) -> None:
    if config.steps and config.epochs:
        raise ValueError("Give --steps or --epochs, not both.")
    if config.tokens and (config.steps or config.epochs):
        raise ValueError("--tokens sets the run's length. Drop --steps and --epochs.")
    if (config.micro_batch or 0) > config.step_size:
        raise ValueError(
            f"--micro-batch is a part of the {config.step_size} examples in a step. Give at most "
            "that, or raise --batch-size on all hosts."
        )
    if config.text and config.load_in_4bit and not config.lora:
        raise ValueError("Weights in 4 bits cannot be trained. Add --lora, or drop --load-in-4bit.")
    if config.from_scratch and config.lora:
        raise ValueError("--lora adapts pretrained weights. Drop it, or --from-scratch.")
    if config.change_recipe and not config.resume:
        raise ValueError("--change-recipe is for a run that goes on. Add --resume.")
    if config.text is None:
        flags = [f"--{name.replace('_', '-')}" for name in _TEXT_FLAGS if getattr(config, name)]
        if gpt.is_gpt(config.model) or re.search(r"[/\\]", config.model):
            flags.insert(0, f"--model {config.model}")
        if flags:
            raise ValueError(f"{flags[0]} is for text. Add --text PATH.")
        if config.has_own_data and config.dirichlet:
            raise ValueError("--dirichlet divides shared data; it cannot be used with local data.")
    elif not config.text:
        raise ValueError("--text is empty. Give the path of a text file or a folder.")
    elif config.dataset or config.data_dir or config.dirichlet:
        raise ValueError(
            "--dataset, --data-dir and --dirichlet are for images; drop them, or --text. For a "
            "text of its own on each agent, write {agent} in its path."
        )
    elif gpt.is_gpt(config.model):
        gpt.parse_size(config.model)
        if config.lora or config.context:
            raise ValueError(
                "--lora and --context are for a pretrained model. Name one, as in --model "
                "distilbert/distilgpt2. To size the GPT, use gpt:WIDTH,LAYERS,HEADS,CONTEXT."
            )
    elif is_classifier(config.model):
        raise ValueError(
            f"--model {config.model} is not for text. Use --model gpt, or name a pretrained model. "
            f"For a folder of that name, write ./{config.model}."
        )


def check_job(config: TrainConfig, agents: Sequence[int | None], is_alone: bool) -> str:
    """Raise the error that this host's `agents` would meet, or return a line about the job.

    An agent is None while its rank is unknown. A fine-tune's downloads and tokens are then cached.
    """
    if config.text is None:
        data = load_agent_data(config, 0)
        name, model = data.name, make_model(config.model, data.shape, len(data.classes))
    else:
        known = [k or 0 for k in agents if k is not None or "{agent}" not in config.text]
        name, model = config.text, _check_text(config, known, len(agents), is_alone)
    size = f"{sum(p.numel() for p in model.parameters()):,} parameters"
    if config.lora:
        size += f", {sum(p.numel() for p in model.parameters() if p.requires_grad):,} trained"
    count = f"{len(agents)} agent{'s' * (len(agents) > 1)}"
    return f"Training {config.model} ({size}) on {name}, {count}"


def _check_text(config: TrainConfig, agents: list[int], count: int, is_alone: bool) -> nn.Module:
    paths = {path_for(config.text or "", agent): agent for agent in agents}
    for path in (each for each in paths if not (config.from_scratch and is_hub_name(each))):
        # This is quick, so it comes before any download.
        for source in find_sources(path, config.reading, is_quick=True).training[:10]:
            with contextlib.suppress(UnicodeError):  # the encoding is still a guess
                list(itertools.islice(source.records(), 1) if source.format != "text" else ())
    if not config.is_fine_tuning:
        with torch.device("meta"):
            return gpt.GPT(gpt.parse_size(config.model))
    prepared = Preparation(config, count, is_alone)
    prepared.plan_memory()
    if lengths := [prepared.tokens(agent).summary.longest for agent in paths.values()]:
        prepared.plan_memory(max(lengths), may_warn=True)
    return prepared.checked_model()
