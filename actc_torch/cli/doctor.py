"""Check this host's set-up, and with --hosts or --join test the links between hosts."""

import argparse

from ..launching import diagnosis, gpu_diagnosis
from ..launching.diagnosis import Findings
from . import hosts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    hosts.add_arguments(parser, default_wait=300)


def run(arguments: argparse.Namespace) -> int:
    facts, own = diagnosis.of_this_host(), diagnosis.with_itself()
    facts["gloo"] = f"FAILS on loopback. {own.problem}" if own.problem else "works on loopback"
    for name, fact in facts.items():
        print(f"{name:<10} {fact}", flush=True)
    for name, fact in gpu_diagnosis.findings():
        print(f"{name:<10} {fact}", flush=True)
    if own.problem:
        return 1
    if not arguments.join and (arguments.hosts or 1) == 1:
        print("\nTo try the links between hosts, run `actc doctor --hosts N` on one of them.")
        return 0
    print()
    server_or_client = hosts.start_or_join(arguments, [], allow_missing_hosts=True)
    found, expected = diagnosis.between_hosts(server_or_client, arguments.host)
    problems = _show(found)
    if len(found) < expected:
        problems.append(f"{expected - len(found)} of the hosts never reached the first one.")
    print("\n" + "\n".join(problems or [_advice(found)]))
    return int(bool(problems))


def _show(found: list[Findings]) -> list[str]:
    """Print a line for each direction, and return the problems."""
    labels = [f"{k} {each.name} ({each.address})" for k, each in enumerate(found)]
    width, problems = max(map(len, labels)), []
    print(f"\n{'from':<{width}}  {'to':<{width}}  round trip  rate")
    for source, findings in zip(labels, found, strict=True):
        for target, outcome in zip(labels, findings.towards, strict=True):
            if outcome is None:
                continue
            cells = f"{1000 * outcome.round_trip:7.1f} ms  {_rate(outcome.rate)}"
            cells = "CANNOT CONNECT" if outcome.problem else cells
            print(f"{source:<{width}}  {target:<{width}}  {cells}")
            if outcome.problem:
                problems.append(f"From {source} to {target}: {outcome.problem}")
    if len({each.versions for each in found}) > 1:
        listed = "; ".join(f"{each.name} has {each.versions}" for each in found)
        problems.append(f"Install the same versions everywhere: {listed}.")
    return problems


def _rate(bits: float) -> str:
    return f"{bits / 1e9:.3g} Gbit/s" if bits >= 999.5e6 else f"{bits / 1e6:.3g} Mbit/s"


def _advice(found: list[Findings]) -> str:
    slowest = min(outcome.rate for each in found for outcome in each.towards if outcome)
    link = _rate(slowest).replace(" ", "").removesuffix("/s")
    return (
        "Every host reaches every other. For what your model would cost on the slowest link:\n\n"
        f"  actc plan --auto --agents {len(found)} --link {link} --parameters 25M --step-ms 200"
    )
