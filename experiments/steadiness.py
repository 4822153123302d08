"""How often the tuner switches on a steady link, while other programs keep the processor busy."""

import contextlib
import subprocess
import sys

import torch.distributed as dist

from . import namespaces, reports
from .adapting import AGENTS, Machine
from .processes import run_agents

BUSY_PROCESSES, EPOCH = 2, 200  # the second is in steps


def agent(rank, mbit, slowness, steps):
    dist.init_process_group("gloo")
    if mbit:
        namespaces.limit_uplink(mbit)
    machine = Machine(slowness, model="mlp")
    for _ in range(steps // EPOCH):
        machine.restart_batches()
        machine.train(EPOCH)
    return [machine.optimizer.stats()["retunings"], machine.setting]


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    steps = EPOCH if arguments.quick else 2000
    with contextlib.ExitStack() as stack:
        for _ in range(BUSY_PROCESSES):
            busy = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(busy.kill)
        rows = [["loopback", *run_agents(agent, AGENTS, None, 0, steps)[0]]]
        for name, mbit, slowness in (("10 Gbit/s", 10_000, 0), ("2 Mbit/s", 2, 0.2)):
            with namespaces.network(AGENTS) as hosts:
                rows.append(
                    [name, *run_agents(agent, AGENTS, mbit, slowness, steps, hosts=hosts)[0]]
                )
    table = reports.table(["link", f"switches in {steps:,} steps", "last setting"], rows)
    reports.publish(reports.output_folder(arguments), "steadiness", table)


if __name__ == "__main__":
    main()
