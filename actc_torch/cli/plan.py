"""Estimate the traffic, time and stability of a graph and a compressor, without training."""

import argparse
import json
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path

from ..optim.wrapping import choose
from ..options import Options
from ..planning import Link, Planner, Prediction, Report, Setting
from ..topology import Topology, make_topology
from ..topology.drawing import save_drawing
from ..topology.graph import is_family
from ..topology.weights import RULES
from . import shared
from .output import showing_progress, write_files
from .shared import size

_LISTED_AGENTS = 12


def _rate(text: str) -> float:
    # A bare number could mean bits or megabits, and MB/s is eight times Mb/s: insist on a unit.
    return shared.scaled(text, "([kmg]?)(?:bit(?:/s)?|(?-i:bps))", "100Mbit or 1Gbit")


def _rates(text: str) -> tuple[float, ...]:
    return tuple(map(_rate, text.split(",")))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--agents", type=shared.positive_int, metavar="N", help="(default 4, or the file's)")
    shared.add_options(parser, "topology", "seed", *(field.name for field in fields(Setting)))
    shared.add_options(parser, "overhead", "bit_budget")
    add("--auto", action="store_true", help="plan for what actc.wrap chooses, with SGD")
    add("--weights", choices=RULES[:2], help="reweigh the graph's edges by this rule")
    add("--perron", metavar="P0,P1,...", help="reweigh them for this Perron vector (Hastings)")
    add("--parameters", type=shared.count, default="1M", metavar="COUNT", help="(default 1M)")
    add(
        "--link",
        type=_rates,
        default="100Mbit",
        metavar="RATE[,RATE...]",
        help="of every uplink, or of each (default 100Mbit)",
    )
    add("--latency-ms", type=shared.non_negative, default=0.0, metavar="MS", help="one way")
    add("--step-ms", type=shared.positive, metavar="MS", help="of computing: gets a recommendation")
    add("--json", action="store_true", help="print JSON")
    add("--draw", type=Path, metavar="FILE", help="draw the graph as .png, .svg or .pdf")
    add("--save", type=Path, metavar="FILE", help="write the graph as .json, .csv, .tsv or .npy")
    add("--force", action="store_true", help="overwrite those files without asking")


def run(arguments: argparse.Namespace) -> int:
    given = shared.given_options(arguments)
    if "overhead" in given and not (arguments.auto and arguments.step_ms):
        raise ValueError("--overhead is the tuner's. Add --auto and --step-ms.")
    if arguments.auto or "bit_budget" in given:
        spec = given.get("topology", Options.topology)
        given = choose(
            arguments.agents or (4 if is_family(spec) else len(make_topology(spec))), given
        )
    options = Options(**given)
    topology = _topology(arguments, options)
    setting = Setting(**{field.name: getattr(options, field.name) for field in fields(Setting)})
    if len(rates := arguments.link) not in (1, topology.size):
        raise ValueError(
            f"--link has {len(rates)} rates for {topology.size} agents. Give one for all, or one "
            "for each."
        )
    link = Link(min(rates), arguments.latency_ms / 1e3, rates if len(rates) > 1 else ())
    step_seconds = arguments.step_ms and arguments.step_ms / 1e3
    planner = Planner(topology, arguments.parameters, link)
    with showing_progress() as tell:
        report = planner.report(setting, step_seconds, tell)
    if (options.bit_budget or (arguments.auto and step_seconds)) and topology.size > 1:
        report["tuned"] = planner.predict(options, step_seconds or 0.0)
    writers: dict[Path, Callable[[Path], None]] = {
        arguments.save: topology.save,
        arguments.draw: partial(save_drawing, topology),
    }
    write_files({path: write for path, write in writers.items() if path}, arguments.force)
    print(json.dumps(report) if arguments.json else _text(report, topology))
    return 0


def _topology(arguments: argparse.Namespace, options: Options) -> Topology:
    agents = arguments.agents or (4 if is_family(options.topology) else None)
    topology = make_topology(options.topology, agents, options.seed)
    if not (arguments.weights or arguments.perron):
        return topology
    try:
        perron = arguments.perron and [float(share) for share in arguments.perron.split(",")]
    except ValueError:
        raise ValueError(f"--perron takes numbers with commas, not {arguments.perron!r}.") from None
    weighted = Topology.from_adjacency(topology.matrix, rule=arguments.weights, perron=perron)
    weighted.names, weighted.family = topology.names, topology.family
    return weighted


def _duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:,.1f} s"


def _predicted(tuned: Prediction, report: Report) -> dict[str, str]:
    listed = ", ".join(f"{name}={value!r}" for name, value in tuned["options"].items())
    rows = {"wrap picks": listed or "nothing: all is given"}
    rows["Sent per step"] = f"{size(tuned['bytes_per_step'])}, {tuned['bits']:.2g} bits a parameter"
    if recommended := report.get("recommended"):  # there is a step time
        rows["Time per step"] = f"{_duration(tuned['step_seconds'])} (DDP's all-reduce alone: "
        rows["Time per step"] += f"{_duration(report['ddp_seconds_per_step'])})"
        rows["Time per step"] += (
            "; on this link DDP would do as well" * recommended["ddp_is_enough"]
        )
    if (gap := tuned["loss_gap"]) is not None:
        rows["Loss"] = f"about {gap:+.1%} against DDP's, as measured on a small language model"
    elif tuned["options"].get("cycle"):
        rows["Loss"] = "far above DDP's: these are fewer bits than were measured"
    if remedies := tuned["remedies"]:
        slow = remedies["slow_agents"]
        who = "every agent" if len(slow) == report["agents"] else f"agents {slow}"
        rows["Link too slow"] = (
            f"for {remedies['bits']:.2g} bits. Any one of these would carry them:"
        )
        rows["  accumulate"] = f"the gradients of {remedies['accumulation']} times as many batches"
        rows["  train"] = f"at most {remedies['parameters']:,} parameters, as LoRA does"
        rows["  connect"] = f"{who} by an uplink of {remedies['bits_per_second'] / 1e6:,.1f} Mbit/s"
    return rows


def _text(report: Report, topology: Topology) -> str:
    perron, bound = topology.perron, report["paper_bound"]
    if topology.is_doubly_stochastic:
        weights = f"all {perron[0]:.4g}"
    elif topology.size <= _LISTED_AGENTS:
        weights = ", ".join(f"{n}: {p:.3g}" for n, p in zip(topology.names, perron, strict=True))
    else:
        weights = f"from {perron.min():.3g} to {perron.max():.3g}"
    zeta_holds = report["zeta"] < report["max_zeta"] or report["max_zeta"] == 1
    verdict = "" if zeta_holds else " UNSTABLE"
    beta = f"{report['beta']:g}{'' if report['stable'] else ' UNSTABLE'}"
    if not report["drift_correction"]:
        beta = f"off; {report['beta']:g} at this zeta"
    rows = {
        "Graph": f"{report['topology']}, {report['agents']} agents, {report['edges']} edges",
        "Perron weights": weights,
        "Spectral gap": f"{report['spectral_gap']:.3g}",
        "zeta": f"{report['zeta']:g}{verdict} (limit {report['max_zeta']:.3g} at omega "
        f"{report['omega']:.3g})",
        "beta": f"{beta} (limit {report['max_beta']:.3g})",
        "Paper's bound": bound["note"] or f"{bound['zeta']:.3g} (gamma {bound['gamma']:.3g})",
        "Sent per round": f"{size(report['bytes_per_round'])} by the busiest agent",
        "Wire time": f"{_duration(report['wire_seconds_per_round'])} per round (DDP: "
        f"{_duration(report['ddp_seconds_per_step'])} per step)",
        "Extra memory": size(report["extra_memory_bytes"]),
    }
    if tuned := report.get("tuned"):
        if tuned["options"].get("cycle"):  # those rows are of the recursion that it replaces
            rows = {"Agents": f"{report['agents']}, with one shared model"}
        rows |= _predicted(tuned, report)
    elif best := report.get("recommended"):
        options = f'compressor="{best["compressor"]}", local_steps={best["local_steps"]}'
        options += ", overlap=True" * best["overlap"]
        rows["Waiting"] = f"{_duration(report['wait_seconds_per_step'])} per step"
        rows["Recommended"] = f"{options} (waiting {_duration(best['wait_seconds_per_step'])})"
        if best["ddp_is_enough"]:
            rows["Recommended"] += "; on this link DDP would do as well"
    return "\n".join(f"{name:<16}{value}" for name, value in rows.items())
