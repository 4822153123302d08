"""Check this host's set-up, and with --hosts or --join test the links between hosts."""

import argparse

from ..launching import diagnosis
from ..launching.diagnosis import Findings
from . import hosts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    hosts.add_arguments(parser, default_wait=300)


def run(arguments: argparse.Namespace) -> int:
    setup, secrecy = hosts.make_setup(arguments)
    secrecy.withdraw()  # the doctor never returns to a job
    facts, own = diagnosis.of_this_host(bool(setup.secret)), diagnosis.gloo_with_itself()
    facts["gloo"] = f"FAILS on loopback. {own.problem}" if own.problem else "works on loopback"
    for name, fact in facts.items():
        print(f"{name:<10} {fact}", flush=True)
    for name, fact in diagnosis.of_the_gpus():
        print(f"{name:<10} {fact}", flush=True)
    if own.problem and setup.engine == "gloo":
        return 1
    if setup.is_alone:
        print("\nTo try the links between hosts, run `actc doctor --hosts N` on one of them.")
        return 0
    print()
    setup.allow_missing_hosts = True
    host = hosts.start_host(arguments, setup, secrecy, [])
    found = diagnosis.between_hosts(host, 0 if setup.is_first else arguments.host)
    problems = _show(found)
    if len(found) < setup.hosts:
        problems.append(f"{setup.hosts - len(found)} of the hosts never reached the first one.")
    remarks = _closed_ports(found) if setup.engine == "zeromq" and not setup.relay else []
    print("\n" + "\n".join([*remarks, *(problems or [_advice(found)])]))
    return int(bool(problems))


def _label(number: int, host: Findings) -> str:
    return f"{number} {host.name} ({host.address})"


def _show(found: list[Findings]) -> list[str]:
    """Print a line for each direction, and return the problems."""
    labels = [_label(*each) for each in enumerate(found)]
    width, problems = max(map(len, labels)), []
    print(f"\n{'from':<{width}}  {'to':<{width}}  can dial  route    round trip  rate")
    for k, (source, findings) in enumerate(zip(labels, found, strict=True)):
        for j, (target, outcome) in enumerate(zip(labels, findings.towards, strict=True)):
            if outcome is None:
                continue
            route = "direct" if findings.dials[j] or found[j].dials[k] else "relayed"
            cells = f"{route:<7}  {1000 * outcome.round_trip:7.1f} ms  {_rate(outcome.rate)}"
            cells = "CANNOT CONNECT" if outcome.problem else cells
            dials = "yes" if findings.dials[j] else "no"
            print(f"{source:<{width}}  {target:<{width}}  {dials:<8}  {cells}")
            if outcome.problem:
                problems.append(f"From {source} to {target}: {outcome.problem}")
    if len({each.versions for each in found}) > 1:
        listed = "; ".join(f"{each.name} has {each.versions}" for each in found)
        problems.append(f"Install the same versions everywhere: {listed}.")
    return problems


def _closed_ports(found: list[Findings]) -> list[str]:
    closed = [k for k in range(len(found)) if not any(each.dials[k] for each in found)]
    remarks = [
        f"No host can dial host {_label(k, found[k])}. To change that, open TCP port "
        f"{found[k].port} in its firewall, or forward that port to it."
        for k in closed
    ]
    if len(closed) > 1 and len(closed) == len(found) - 1:
        remarks.append("A job works as it is, but it stands still whenever the first host is away.")
    elif closed:
        remarks.append("A job works as it is, since a host that dials out takes part in full.")
    return remarks


def _rate(bits: float) -> str:
    return f"{bits / 1e9:.3g} Gbit/s" if bits >= 999.5e6 else f"{bits / 1e6:.3g} Mbit/s"


def _advice(found: list[Findings]) -> str:
    slowest = min(outcome.rate for each in found for outcome in each.towards if outcome)
    link = _rate(slowest).replace(" ", "").removesuffix("/s")
    return (
        "Every host reaches every other. For what your model would cost on the slowest link:\n\n"
        f"  actc plan --auto --agents {len(found)} --link {link} --parameters 25M --step-ms 200"
    )
