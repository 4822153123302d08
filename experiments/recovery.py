"""How long each kind of fault stops training, or takes to end the run. Needs root."""

import contextlib
import logging
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import torch
import torch.distributed as dist

import actc_torch as actc

from . import namespaces, reports
from .launchers import ENGINES, Launchers
from .processes import fast_starts

AGENTS, PORT = 4, 29600
# fault: (the agent that it hits, Mbit/s of the uplinks)
FAULTS = {
    "SIGKILL between rounds": (2, None),
    "SIGKILL in mid-message": (2, 20),
    "SIGKILL of rank 0": (0, None),
    "SIGSTOP": (2, None),
    "cut off from all": (2, None),
    "one link cut": (2, None),
}


def serve(host):
    host.enter()
    _store = dist.TCPStore(host.address, PORT, is_master=True, wait_for_workers=False)
    signal.pause()


def agent(rank, hosts, environment, mbit, options, members):
    hosts[rank].enter()
    logging.disable()
    os.environ.update(environment)
    if mbit:  # then a message takes 0.2 s, and a round is nearly all wire
        namespaces.limit_uplink(mbit)
    w = torch.zeros(1_000_000 if mbit else 1000)
    try:
        communicator = actc.ACTCCommunicator([w], **options)
        while True:
            w[rank] += 1 - w[rank]
            communicator.step()
            members[rank] = sum(1 << member for member in communicator.members)
            time.sleep(0 if mbit else 0.02)
    except actc.ACTCError:
        sys.exit(1)


def seconds_until(condition, limit):
    start = time.monotonic()
    while not condition():
        if time.monotonic() - start > limit:
            raise RuntimeError("The agents did not get to the expected state.")
        time.sleep(0.01)
    return time.monotonic() - start


def longest_pause(members, seconds):
    """The longest that it takes, within so many seconds, until all agents have taken a step."""
    deadline, pauses = time.monotonic() + seconds, []
    while time.monotonic() < deadline:
        members[:] = [0] * AGENTS
        pauses.append(seconds_until(lambda: set(members) == {2**AGENTS - 1}, seconds + 30))
    return max(pauses)


def environments(engine, hosts, stack):
    if engine == "gloo":
        common = {"ACTC_STORE": f"{hosts[-1].address}:{PORT}", "ACTC_AGENTS": str(AGENTS)}
        common["ACTC_SECRET"] = "a secret"
        return [common | {"ACTC_AGENT": str(rank)} for rank in range(AGENTS)]
    launchers = stack.enter_context(contextlib.closing(Launchers(AGENTS, hosts, "a key")))
    for router in (host.router for host in launchers.hosts):
        seconds_until(lambda r=router: not any(peer.relay for peer in r.view.peers.values()), 60)
    return [*map(launchers.environment, range(AGENTS))]


def measure(fault, on_failure, timeout, engine):
    (victim, mbit), context = FAULTS[fault], fast_starts()
    members, options = context.RawArray("q", AGENTS), {"on_failure": on_failure, "timeout": timeout}
    survivors = [rank for rank in range(AGENTS) if rank != victim]
    with namespaces.network(AGENTS + 1) as hosts, contextlib.ExitStack() as stack:
        variables = enumerate(environments(engine, hosts, stack))
        jobs = [(agent, (rank, hosts, own, mbit, options, members)) for rank, own in variables]
        processes = [context.Process(target=f, args=a) for f, a in [*jobs, (serve, hosts[-1:])]]
        for process in reversed(processes):
            process.start()
            stack.callback(process.kill)
        seconds_until(lambda: all(members), 60)
        time.sleep(0.7)
        if fault.startswith("SIG"):
            os.kill(processes[victim].pid, getattr(signal, fault.split()[0]))
        else:
            others = [host for host in hosts if host is not hosts[victim]]
            stack.enter_context(hosts[victim].cut_from(others if "all" in fault else others[1:2]))
        if on_failure == "raise" and (fault, engine) != ("one link cut", "zeromq"):
            return seconds_until(
                lambda: all(processes[k].exitcode == 1 for k in survivors), timeout + 30
            )
        if fault == "one link cut" and engine == "zeromq":  # a relay takes its place
            return longest_pause(members, timeout + 2)
        # Exactly the survivors: dropping a healthy agent would fail here.
        expected = sum(1 << rank for rank in survivors)
        return seconds_until(lambda: all(members[k] == expected for k in survivors), timeout + 30)


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    timeout, faults = (2, list(FAULTS)[:1]) if arguments.quick else (12, FAULTS)
    columns = [(mode, engine) for mode in ("continue", "raise") for engine in ENGINES]
    with ThreadPoolExecutor(len(columns)) as pool:  # the agents mostly wait
        rows = [
            [f, *pool.map(lambda c, f=f: f"{measure(f, c[0], timeout, c[1]):.1f}", columns)]
            for f in faults
        ]
    header = [
        f"fault, with timeout={timeout}",
        *(f"{mode}, {engine}, s" for mode, engine in columns),
    ]
    reports.publish(reports.output_folder(arguments), "recovery", reports.table(header, rows))


if __name__ == "__main__":
    main()
