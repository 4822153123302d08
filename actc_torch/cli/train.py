"""Train or fine-tune a language model, or train an image classifier, on several agents."""

import argparse
import dataclasses
import os
import shlex
import shutil
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch

from .._utils import interrupts
from .._utils.extras import require
from .._utils.streams import forgiving_a_full_disk
from ..cluster.rendezvous import count_founders, identity
from ..compression import compact_eden, per_agent
from ..gossip.backends.numba.warm_up import compile_kernels
from ..launching import supervisor
from ..launching.supervisor import Job
from ..optim.wrapping import choose
from ..options import DECLARATIONS, Options
from ..topology import make_topology
from ..topology.graph import is_family
from ..training import gpt
from ..training.checks import check_flags, check_job
from ..training.config import DATASETS, FINE_TUNING_DEFAULTS, OPTIMIZERS, TEXT_DEFAULTS, TrainConfig
from ..training.run_folder import check_unused, numbered_run
from ..training.sources import FORMATS
from ..training.trainer import Outcome, Trainer
from ..transport.addresses import parse_address
from . import shared
from .shared import natural, non_negative, positive, positive_int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("agents")
    add = group.add_argument
    add(
        "--agents",
        type=positive_int,
        metavar="N",
        help="how many (default 4, or the graph's; to fine-tune, one for each GPU)",
    )
    add("--max-restarts", type=natural, metavar="N", help="(default 0, or 10 with continue)")
    add(
        "--store", metavar="HOST:PORT", help="with --agent: run one agent, which meets others there"
    )
    add("--agent", type=natural, metavar="K", help="this agent's rank, from 0")
    add("--run", dest="run_name", metavar="NAME", help="sets apart jobs that share a store")
    shared.add_insecure(group)
    add("--device", choices=("auto", "cpu", "cuda", "mps"), default="auto")

    flags = [name for name, each in DECLARATIONS.items() if each.on_command_line]
    group = parser.add_argument_group("ACTC")
    group.add_argument("--auto", action="store_true", help="let actc.wrap choose those not given")
    shared.add_options(group, *flags)

    add = parser.add_argument_group("data").add_argument
    add(
        "--text",
        metavar="PATH",
        help="text, JSONL, CSV or Parquet, or a folder; {agent} is the rank",
    )
    add("--column", metavar="NAME", help="of a table, or PROMPT,ANSWER (default: recognised)")
    add("--format", choices=FORMATS, help="of all the files (default: recognised)")
    add("--encoding", metavar="NAME", help="of the text, such as cp1251 (default: recognised)")
    add("--dataset", choices=DATASETS, help="(default digits, or what --data-dir holds)")
    add("--data-dir", metavar="DIR", help="IDX files, CIFAR-10 or images; {agent} is the rank")
    add("--local-data", action="store_true", help="each agent uses all of its own data")
    add("--image-size", type=positive_int, metavar="PIXELS", help="(default 32)")
    add("--dirichlet", type=positive, metavar="ALPHA", help="skew the labels; 0.1 is severe")

    add = parser.add_argument_group("training").add_argument
    add(
        "--model",
        help="for text: a Hugging Face model's name or folder to fine-tune, "
        f"gpt (default), gpt:{{{','.join(gpt.SIZES)}}} or "
        "gpt:WIDTH,LAYERS,HEADS,CONTEXT; "
        "for images: mlp (default), mlp:1024,512, cnn, resnet18, ...",
    )
    add(
        "--lora", type=positive_int, nargs="?", const=16, metavar="RANK",
        help="fine-tune only low-rank adapters (default rank 16)",
    )  # fmt: skip
    add("--load-in-4bit", action="store_true", help="with --lora: this host's frozen weights")
    add("--from-scratch", action="store_true", help="pretrain --model's architecture anew")
    add(
        "--context",
        type=positive_int,
        metavar="TOKENS",
        help="of a Hugging Face model (default 256; from scratch 1024; a whole chat)",
    )
    add("--optimizer", choices=OPTIMIZERS, help="(default sgd; adamw for text)")
    add(
        "--lr", type=positive,
        help="peak (default 0.05; Adam: 0.001; from scratch: 0.4 / width; fine-tuning: 5e-5; "
        "LoRA: 2e-4)",
    )  # fmt: skip
    add("--momentum", type=non_negative, help="of SGD (default 0.9)")
    add("--share-moments", type=positive_int, metavar="STEPS", help="average Adam's this often")
    add("--weight-decay", type=non_negative, help="(default 0; 0.1 for text from scratch)")
    add(
        "--batch-size", type=positive_int, metavar="N",
        help="per agent (default 64; 16 for text; 4 to fine-tune)",
    )  # fmt: skip
    add("--accumulate", type=positive_int, metavar="N", help="batches in a step (default 1)")
    add("--bf16", action="store_true", help="compute in bfloat16")
    add(
        "--micro-batch", type=positive_int, metavar="N",
        help="examples at once on this host (default: as many of --batch-size as fit)",
    )  # fmt: skip
    add(
        "--gradient-checkpointing", action=argparse.BooleanOptionalAction,
        help="recompute activations on this host (default: if the memory calls for it)",
    )  # fmt: skip
    add("--epochs", type=positive, help="(images: 2, or at least 400 steps; fine-tuning: 1 to 3)")
    add("--steps", type=positive_int, help="instead of --epochs (default for gpt: by model size)")
    add("--tokens", type=shared.count, metavar="N", help="instead of --steps, such as 500M or 2B")

    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="(default runs/DATASET-MODEL-N)")
    add("--resume", action="store_true", help="from --out, or from the latest such run")
    add("--change-recipe", action="store_true", help="let --resume take another --lr, --seed, ...")
    add("--eval-every", type=positive_int, metavar="STEPS", help="(default a tenth of all)")
    add(
        "--checkpoint-every", "--save-every", type=positive_int, metavar="STEPS",
        help="(default a tenth of all, and at most 1000)",
    )  # fmt: skip


@forgiving_a_full_disk()
def run(arguments: argparse.Namespace) -> int:
    if (arguments.store is None) != (arguments.agent is None):
        raise ValueError("--store and --agent go together, with --agents. Give all three.")
    arguments.on_failure = arguments.on_failure or ("continue" if arguments.store else None)
    config = _config(arguments)
    shared.take_insecure(arguments)
    if arguments.run_name:
        os.environ["ACTC_RUN"] = arguments.run_name
    if arguments.store:
        parse_address(arguments.store)
        if arguments.agents is None or arguments.agent >= arguments.agents:
            raise ValueError("--agent K needs --agents N, with K from 0 to N - 1.")
        os.environ["ACTC_STORE"], os.environ["ACTC_AGENT"] = arguments.store, str(arguments.agent)
        os.environ["ACTC_AGENTS"] = str(arguments.agents)
    if "RANK" not in os.environ:
        return _launch(arguments, config)
    if arguments.agents not in (None, agents := count_founders()):
        raise ValueError(f"The launcher started {agents} agents, not --agents {arguments.agents}.")
    if identity()[0] == 0:
        for flag, reason in _ineffective_flags(arguments, config):
            warnings.warn(f"{flag} has no effect {reason}.", RuntimeWarning, stacklevel=1)
    with interrupts.exit_on_interrupt():
        trainer = Trainer(config)
    return _report(trainer.run())


def _ineffective_flags(
    arguments: argparse.Namespace, config: TrainConfig
) -> Iterator[tuple[str, str]]:
    is_sgd = config.optimizer == "sgd"
    if config.share_moments and is_sgd:
        yield "--share-moments", "with SGD, which has no second moment"
    if arguments.momentum is not None and not is_sgd:
        yield "--momentum", f"with {config.optimizer}: it is SGD's"
    if arguments.image_size and (not config.data_dir or config.dataset not in (None, "folder")):
        yield "--image-size", "on this data: it is for a folder of images"
    if config.gradient_checkpointing and config.text is None:
        yield "--gradient-checkpointing", "on a classifier: it is for language models"
    if arguments.feedback_form and not (config.auto or arguments.error_feedback):
        yield "--feedback-form", "without --error-feedback"


def _config(arguments: argparse.Namespace) -> TrainConfig:
    options = shared.given_options(arguments)
    values = vars(arguments) | {"seed": options.pop("seed", Options.seed)}
    names = [field.name for field in dataclasses.fields(TrainConfig)]
    given = {name: values[name] for name in names if values.get(name) is not None}
    if "bit_budget" in options or options.get("pace") == "own":  # wrap has to choose the rest
        given["auto"] = True
    if "text" in given:
        is_pretrained = not (gpt.is_gpt(given.get("model", "gpt")) or arguments.from_scratch)
        given = TEXT_DEFAULTS | (FINE_TUNING_DEFAULTS if is_pretrained else {}) | given
    config = TrainConfig(**given, actc=options)
    check_flags(config)
    return config


def _launch(arguments: argparse.Namespace, config: TrainConfig) -> int:
    graph, forwarded = config.actc.get("topology", Options.topology), list(arguments.argv)
    usual = max(torch.cuda.device_count(), 1) if config.is_fine_tuning else 4
    agents = arguments.agents or (usual if is_family(graph) else len(make_topology(graph)))
    if arguments.store:
        return supervisor.run_here(_job(forwarded, 1, arguments.max_restarts))

    # Fail once here rather than once per agent. This also downloads and compiles just once.
    options = Options(**choose(agents, config.actc) if config.auto else config.actc)
    make_topology(options.topology, agents, config.seed)
    compressors = per_agent(options.compressor, agents)
    for module in ("tqdm", "matplotlib"):
        require(module, "finetune" if config.is_fine_tuning else "train")
    if config.out is None:
        forwarded += ["--out", str(numbered_run(config, config.resume))]
    else:
        check_unused(config.out, config.resume, config.is_fine_tuning)
    with interrupts.exit_on_interrupt():
        print(check_job(config, range(agents), is_alone=agents == 1), flush=True)
    is_on_cpu = config.device == "cpu" or not torch.cuda.is_available()
    if agents > 1 and is_on_cpu:  # agents on a GPU never use these kernels
        with interrupts.exit_on_interrupt():
            compile_kernels(compressors, options.may_stagger)
    if agents > 1 and (options.cycle or options.is_tuned):
        with interrupts.exit_on_interrupt():
            compact_eden.compile_kernel()
    return supervisor.run_here(_job(forwarded, agents, arguments.max_restarts))


def _job(words: list[str], agents: int, max_restarts: int | None, host: int | None = None) -> Job:
    return Job(["-m", "actc_torch", "train", *words], agents, max_restarts, host, True)


def as_job(words: list[str], given: Job, is_alone: bool) -> Job:
    """Build the job for `actc launch train`. Bad input fails here, before waiting for hosts."""
    parser = argparse.ArgumentParser(prog="actc launch train", allow_abbrev=False)
    add_arguments(parser)
    arguments = parser.parse_args(words)
    if arguments.store or arguments.agent is not None:
        raise ValueError(
            "actc launch serves the store and deals the ranks. Drop --store and --agent."
        )
    if arguments.insecure:
        raise ValueError("--insecure is a flag of actc launch. Put it before `train`.")
    if (config := _config(arguments)).text:
        with interrupts.exit_on_interrupt():
            check_job(config, [None] * given.agents, is_alone)
    restarts = arguments.max_restarts if given.max_restarts is None else given.max_restarts
    return _job(words, given.agents, restarts, given.host)


def _report(outcome: Outcome) -> int:
    folder, stats = outcome.folder, outcome.stats
    if outcome.accuracy is None and outcome.loss is None:
        if outcome.reports:
            again = f"run the same command with --resume --out {shlex.quote(str(folder))}"
            when = "To go on once it has ended everywhere" if outcome.has_left_alone else "To go on"
            print(f"Stopped and saved at step {outcome.steps}. {when}, {again}")
        return 128 + (outcome.stopped_by or 15)
    if outcome.reports:
        if outcome.loss is None:
            print(f"Test accuracy   {outcome.accuracy:.2%} after {outcome.steps} steps")
        else:
            loss = f"{outcome.loss:.3f} nats per {outcome.unit}"
            print(f"Validation loss {loss} after {outcome.steps} steps")
        for names, before, after in outcome.gains:
            whose = f"On the data of {names}: " if len(outcome.gains) > 1 else ""
            print(f"{'':16}{whose}{after:.3f}, against {before:.3f} before training")
        if stats["bytes_sent"]:
            total, plain = stats["bytes_total"], stats["bytes_uncompressed"]
            print(
                f"Sent per agent  {shared.size(total)} in all, {shared.size(stats['bytes_sent'])} "
                f"of it in rounds, against {shared.size(plain)} uncompressed "
                f"({plain / total:.1f}x less)"
            )
        if outcome.unexported:
            print(f"The model is {outcome.unexported}")
            return 0
        if outcome.unit == "token":
            print(f"Model folder    {folder}")
        else:
            print(f"Averaged model  {folder / 'model.pt'}")
        if outcome.loss is not None:
            chat = " --chat --prompt Hello" * outcome.has_chats
            print(f"Sample from it  {_command('actc')} sample {shlex.quote(str(folder))}{chat}")
        else:
            print(f"Predict with it {_command('actc')} predict {shlex.quote(str(folder))} IMAGE")
        charts = shlex.quote(str(folder / "tensorboard"))
        print(f"Charts          {_command('tensorboard')} --logdir {charts}")
    return 0


def _command(name: str) -> str:
    """A command that works even if the virtual environment is not activated."""
    beside = Path(sys.executable).with_name(name)
    if not beside.exists() or shutil.which(name) == str(beside):
        return name
    inside = beside.is_relative_to(Path.cwd())
    return shlex.quote(str(beside.relative_to(Path.cwd()) if inside else beside))
