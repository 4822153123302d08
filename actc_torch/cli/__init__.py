"""The `actc` command line, with one module for each subcommand.

A subcommand's module has `add_arguments` and `run`, and its docstring is its --help text.
`shared.py` has the argument types, `hosts.py` the flags that connect several hosts, and
`secrecy.py` their secret. `running.py` finds the job that a command means.
`output.py` protects existing files, and shows progress.
"""

import argparse
import logging
import sys
import warnings
from collections.abc import Sequence

from actc_relay import command as relay

from .._utils import interrupts
from .._utils.extras import MissingExtraError
from .._version import __version__
from ..errors import ACTCError
from ..launching import verdict
from . import (
    doctor,
    drop,
    export,
    launch,
    plan,
    predict,
    sample,
    simulate,
    status,
    stop,
    store,
    train,
)


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="actc", description="Decentralized PyTorch training for slow links."
    )
    parser.add_argument("--version", action="version", version=f"actc_torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    of_a_job = train, launch, status, stop, drop, relay, doctor
    for module in (*of_a_job, export, predict, sample, plan, simulate, store):
        name = "relay" if module is relay else module.__name__.rpartition(".")[2]
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run, argv=argv[1:])
    arguments = parser.parse_args(argv)
    logging.basicConfig(format="%(message)s")
    # What was chosen for the user, and how far a resume has come.
    for source in (
        "optim.wrapping",
        "optim.tuning",
        "optim.agent.own_pace.resuming",
        "shared_model.fetching",
        "training.exporting",
    ):
        logging.getLogger(f"actc_torch.{source}").setLevel(logging.INFO)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        interrupts.restore_default_handler()
        return int(arguments.run(arguments))
    except BrokenPipeError:  # as in `actc plan | head`: the reader has what it wanted
        return 141
    except (ValueError, OSError, ACTCError, MissingExtraError) as error:
        sys.stderr.write(f"actc {arguments.command}: error: {error}\n")
        if arguments.command == "train":
            verdict.record(error)
        return 1
    except KeyboardInterrupt:
        return 130
