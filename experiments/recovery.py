"""How long each kind of fault stops training, or takes to end the run. Needs root."""

import contextlib
import logging
import os
import signal
import sys
import time

import torch
import torch.distributed as dist

import actc_torch as actc

from . import namespaces, reports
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


def agent(rank, hosts, mbit, options, members):
    hosts[rank].enter()
    logging.disable()
    os.environ["ACTC_STORE"] = f"{hosts[-1].address}:{PORT}"
    os.environ.update(ACTC_AGENT=str(rank), ACTC_AGENTS=str(AGENTS))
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


def measure(fault, on_failure, timeout):
    (victim, mbit), context = FAULTS[fault], fast_starts()
    members, options = context.RawArray("q", AGENTS), {"on_failure": on_failure, "timeout": timeout}
    survivors = [rank for rank in range(AGENTS) if rank != victim]
    with namespaces.network(AGENTS + 1) as hosts, contextlib.ExitStack() as stack:
        jobs = [(agent, (rank, hosts, mbit, options, members)) for rank in range(AGENTS)]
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
        if on_failure == "raise":
            return seconds_until(
                lambda: all(processes[k].exitcode == 1 for k in survivors), timeout + 30
            )
        # Exactly the survivors: dropping a healthy agent would fail here.
        expected = sum(1 << rank for rank in survivors)
        return seconds_until(lambda: all(members[k] == expected for k in survivors), timeout + 30)


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    timeout, faults = (2, list(FAULTS)[:1]) if arguments.quick else (12, FAULTS)
    rows = [
        [f, *(f"{measure(f, mode, timeout):.1f}" for mode in ("continue", "raise"))] for f in faults
    ]
    header = [
        f"fault, with timeout={timeout}",
        "continue: training again, s",
        "raise: all exited, s",
    ]
    reports.publish(reports.output_folder(arguments), "recovery", reports.table(header, rows))


if __name__ == "__main__":
    main()
