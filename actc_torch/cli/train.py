"""Train an image classifier on several agents."""

import argparse
import dataclasses
import os
import shlex
import shutil
import sys
from pathlib import Path

from ..compression import per_agent
from ..extras import require
from ..options import DECLARATIONS, Options
from ..recursions.passes import compile_kernels
from ..topology import make_topology
from ..training import launcher
from ..training.config import DATASETS, OPTIMIZERS, TrainConfig
from ..training.models import make_model
from ..training.run_folder import check_unused, numbered_run
from ..training.trainer import Outcome, Trainer, load_agent_data
from ..transport.sites import identity, parse_address
from . import shared
from .shared import natural, non_negative, positive, positive_int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("agents").add_argument
    add("--agents", type=positive_int, metavar="N", help="how many (default 4, or torchrun's)")
    add("--max-restarts", type=natural, metavar="N", help="(default 0, or 10 with continue)")
    add(
        "--store", metavar="HOST:PORT", help="with --agent: run one agent, which meets others there"
    )
    add("--agent", type=natural, metavar="K", help="this agent's rank, from 0")
    add("--device", choices=("auto", "cpu", "cuda"), default="auto")

    flags = [name for name, each in DECLARATIONS.items() if each.on_command_line]
    shared.add_options(parser.add_argument_group("ACTC"), *flags)

    add = parser.add_argument_group("data").add_argument
    add("--dataset", choices=DATASETS, help="(default digits, or what --data-dir holds)")
    add("--data-dir", metavar="DIR", help="IDX files, CIFAR-10 or images; {agent} is the rank")
    add("--local-data", action="store_true", help="each agent uses all of its own --data-dir")
    add("--image-size", type=positive_int, default=32, metavar="PIXELS", help="(default 32)")
    add("--dirichlet", type=positive, metavar="ALPHA", help="skew the labels; 0.1 is severe")

    add = parser.add_argument_group("training").add_argument
    add("--model", default="mlp", help="mlp (default), mlp:1024,512, cnn, resnet18, ...")
    add("--optimizer", choices=OPTIMIZERS, default="sgd")
    add("--lr", type=positive, help="decays linearly to 0 (default 0.05; 0.001 for Adam)")
    add("--momentum", type=non_negative, default=0.9, help="of SGD (default 0.9)")
    add("--share-moments", type=positive_int, metavar="STEPS", help="average Adam's this often")
    add("--weight-decay", type=non_negative, default=0.0)
    add("--batch-size", type=positive_int, default=64, metavar="N", help="per agent (default 64)")
    add("--epochs", type=positive, help="(default 2, but at least 400 steps)")
    add("--steps", type=positive_int, help="instead of --epochs")

    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="(default runs/DATASET-MODEL-N)")
    add("--resume", action="store_true", help="from --out, or from the latest such run")
    add("--checkpoint-every", type=positive_int, metavar="STEPS", help="(default a tenth of all)")


def run(arguments: argparse.Namespace) -> int:
    if (arguments.store is None) != (arguments.agent is None):
        raise ValueError("--store and --agent go together, with --agents. Give all three.")
    arguments.on_failure = arguments.on_failure or ("continue" if arguments.store else "raise")
    config = _config(arguments)
    if arguments.store:
        parse_address(arguments.store)
        if arguments.agents is None or arguments.agent >= arguments.agents:
            raise ValueError("--agent K needs --agents N, with K from 0 to N - 1.")
        os.environ["ACTC_STORE"], os.environ["ACTC_AGENT"] = arguments.store, str(arguments.agent)
        os.environ["ACTC_AGENTS"] = str(arguments.agents)
    if "RANK" not in os.environ:
        return _launch(arguments, config)
    if arguments.agents not in (None, agents := identity()[1]):
        raise ValueError(f"torchrun started {agents} agents, not --agents {arguments.agents}.")
    return _report(Trainer(config).run())


def _config(arguments: argparse.Namespace) -> TrainConfig:
    options = shared.given_options(arguments)
    values = vars(arguments) | {"seed": options.pop("seed", Options.seed)}
    fields = {f.name: values[f.name] for f in dataclasses.fields(TrainConfig) if f.name != "actc"}
    config = TrainConfig(**fields, actc=options)
    if config.steps and config.epochs:
        raise ValueError("Give --steps or --epochs, not both.")
    if config.has_own_data and config.dirichlet:
        raise ValueError("--dirichlet divides shared data; it cannot be used with local data.")
    if config.has_own_data and arguments.on_failure == "continue" and not config.steps:
        raise ValueError(
            "With local data, an agent that rejoins cannot count epochs. Give --steps."
        )
    return config


def _launch(arguments: argparse.Namespace, config: TrainConfig) -> int:
    agents, forwarded = arguments.agents or 4, list(arguments.argv)
    elastic = arguments.on_failure == "continue"
    restarts = (10 if elastic else 0) if arguments.max_restarts is None else arguments.max_restarts
    if arguments.store:
        return launcher.torchrun(1, restarts, forwarded)

    # Fail once here rather than once per agent. This also downloads and compiles just once.
    options = Options(**config.actc)
    make_topology(options.topology, agents, config.seed)
    compressors = per_agent(options.compressor, agents)
    for module in ("tqdm", "matplotlib"):
        require(module, "train")
    if config.out is None:
        forwarded += ["--out", str(numbered_run(config, config.resume))]
    elif not config.resume:
        check_unused(config.out)
    data = load_agent_data(config, 0)
    model = make_model(config.model, data.shape, len(data.classes))
    size = sum(parameter.numel() for parameter in model.parameters())
    print(
        f"Training {config.model} ({size:,} parameters) on {data.name}, {agents} agents", flush=True
    )
    del data, model
    if agents > 1:
        compile_kernels(compressors)
    launcher.share_cores(agents)
    if elastic and agents > 1:
        return launcher.one_torchrun_each(agents, [*forwarded, "--agents", str(agents)])
    return launcher.torchrun(agents, restarts, forwarded)


def _report(outcome: Outcome) -> int:
    folder, stats = outcome.folder, outcome.stats
    if outcome.accuracy is None:
        if outcome.is_lead:
            again = f"run the same command with --resume --out {shlex.quote(str(folder))}"
            print(f"Stopped and saved at step {outcome.steps}. To go on, {again}")
        return 128 + (outcome.stopped_by or 15)
    if outcome.is_lead:
        print(f"Test accuracy   {outcome.accuracy:.2%} after {outcome.steps} steps")
        if stats["bytes_sent"]:
            print(
                f"Sent per agent  {shared.size(stats['bytes_sent'])}, against "
                f"{shared.size(stats['bytes_uncompressed'])} uncompressed "
                f"({stats['compression_ratio']:.1f}x less)"
            )
        print(f"Averaged model  {folder / 'model.pt'}")
        print(
            f"Charts          {_tensorboard()} --logdir {shlex.quote(str(folder / 'tensorboard'))}"
        )
    return 0


def _tensorboard() -> str:
    """A command that works even if the virtual environment is not activated."""
    beside = Path(sys.executable).with_name("tensorboard")
    if not beside.exists() or shutil.which("tensorboard") == str(beside):
        return "tensorboard"
    inside = beside.is_relative_to(Path.cwd())
    return shlex.quote(str(beside.relative_to(Path.cwd()) if inside else beside))
