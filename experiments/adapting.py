"""A link that drops, a slow uplink and a slow machine. Needs root, for network namespaces.

Four agents share this machine's cores, so each stands in for a machine of its own by sleeping until
its step has taken a set time for each example.
"""

import statistics
import time

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.utils.data import DataLoader, DistributedSampler

import actc_torch as actc

from . import namespaces, reports
from .methods import describe
from .processes import run_agents
from .tasks import Images, Workload, total

AGENTS, SECONDS_PER_EXAMPLE, SLOWNESS = 4, 1.5e-3, 3
SETTLING, WINDOW = 40, 10  # steps


class Machine:
    def __init__(
        self, slowness=1, is_alone=False, is_balanced=False, model=Workload.model, **options
    ):
        self.task = task = Images(Workload(model))
        self.pace, self.optimizer = SECONDS_PER_EXAMPLE * slowness, task.optimizers()[0]
        if not is_alone:
            self.optimizer = actc.wrap(self.optimizer, task.model, **options)
        data = range(len(task.data.train))
        if is_balanced:
            sampler = actc.BalancedBatchSampler(data, task.BATCH, self.optimizer)
            self.loader = DataLoader(data, batch_sampler=sampler)
        else:
            self.loader = DataLoader(data, task.BATCH, sampler=DistributedSampler(data))
        self.restart_batches()

    def restart_batches(self):
        self.batches = iter(self.loader)

    def train(self, steps):
        """The seconds and the examples of each step."""
        log, examples = [], self.task.data.train
        for _ in range(steps):
            start, chosen = time.perf_counter(), next(self.batches)
            self.optimizer.zero_grad()
            scores = self.task.model(examples.images(chosen))
            F.cross_entropy(scores, examples.labels[chosen]).backward()
            time.sleep(max(start + self.pace * len(chosen) - time.perf_counter(), 0))
            self.optimizer.step()
            log.append((time.perf_counter() - start, len(chosen)))
        return torch.tensor(log, dtype=torch.float64).T

    def step_seconds(self, steps):
        return total(self.train(steps)[0].mean().item()) / AGENTS

    def examples_per_second(self, steps):
        seconds, examples = self.train(steps).sum(1).tolist()
        return total(examples / seconds)

    @property
    def setting(self):
        return describe(self.optimizer.options)


def dropping_link(alone):
    namespaces.limit_uplink(100)
    machine = Machine()
    machine.train(SETTLING)
    before = machine.step_seconds(2 * WINDOW) / alone, machine.setting
    namespaces.limit_uplink(10)
    times = machine.train(10 * WINDOW)[0].contiguous()
    dist.all_reduce(times)
    windows = (times / AGENTS / alone).unfold(0, WINDOW, 1).mean(1).tolist()
    # A window may hold a meeting, so it is the mean of all that follows that has to fit too.
    back = next(
        (k for k, w in enumerate(windows) if max(w, statistics.mean(windows[k:])) <= 1.25), None
    )
    outcome = "never back in the budget" if back is None else f"in the budget after {back} rounds"
    return [
        ["100 Mbit/s", before[1], f"{before[0]:.2f} times the step alone"],
        [
            "then 10 Mbit/s",
            machine.setting,
            f"{outcome}; {statistics.mean(windows[-3 * WINDOW :]):.2f} times the step alone",
        ],
    ]


def slow_uplink(rank, alone):
    namespaces.limit_uplink(100 if rank else 25)
    rows = []
    for name, options in (("untuned", {"overhead": None}), ("tuned", {})):
        machine = Machine(**options)
        machine.train(SETTLING if name == "tuned" else 2)
        outcome = f"{machine.step_seconds(2 * WINDOW) / alone:.2f} times the step alone"
        rows.append([f"agent 0 at 25 Mbit/s, {name}", machine.setting, outcome])
    return rows


def slow_machine(rank):
    namespaces.limit_uplink(100)
    slowness, rows = 1 if rank else SLOWNESS, []
    alone = Machine(slowness, is_alone=True).examples_per_second(2 * WINDOW)
    for name, is_balanced in (("equal batches", False), ("balanced", True)):
        machine = Machine(slowness, is_balanced=is_balanced)
        machine.train(2 * SETTLING if is_balanced else 2 * WINDOW)
        share = machine.examples_per_second(4 * WINDOW if is_balanced else WINDOW) / alone
        outcome = f"{share:.0%} of the examples per second alone"
        rows.append([f"agent 0 {SLOWNESS} times as slow, {name}", machine.setting, outcome])
    return rows


def agent(rank, is_quick):
    dist.init_process_group("gloo")
    machine = Machine(is_alone=True)
    machine.train(3)
    alone = machine.step_seconds(2 * WINDOW)
    rows = dropping_link(alone)
    return rows if is_quick else rows + slow_uplink(rank, alone) + slow_machine(rank)


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    with namespaces.network(AGENTS) as hosts:
        rows = run_agents(agent, AGENTS, arguments.quick, hosts=hosts)[0]
    table = reports.table(["case", "setting", "outcome"], rows)
    reports.publish(reports.output_folder(arguments), "adapting", table)


if __name__ == "__main__":
    main()
