"""What an evaluation, a kill, a newcomer and a cut link cost at real size. Needs root.

The model, the link and the sleep are those of `at_size.py`. The gradients are fixed: one that all
agents share, plus noise of each one's own.
"""

import json
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import torch

import actc_torch as actc
from actc_torch.optim.common_model import common_model

from . import namespaces, reports
from .at_size import AGENTS, MBIT, SLEEP
from .fleet import OwnStoreFleet
from .large_models import Sleeper, count_entries, make_model
from .processes import fast_starts

VICTIM, OTHERS = AGENTS - 1, range(AGENTS - 1)
_SETTLING, _WINDOW = 30, 20  # steps


def agent(rank, folder, size, options, pause_at):
    model = make_model(size)
    for tensor in model.parameters():
        tensor.grad = torch.randn_like(tensor)
    probe = model.blocks[0].expand.weight
    start, common = probe.detach().clone(), probe.grad.clone()
    torch.manual_seed(1 + rank)
    for tensor in model.parameters():
        tensor.grad += torch.randn_like(tensor)
        tensor.data += (folder / "other weights").exists()
    sleeper = Sleeper(model, SLEEP)
    namespaces.limit_uplink(MBIT)
    optimizer = actc.wrap(sleeper.inner, model, on_failure="continue", **options)
    actc.load_checkpoint(folder / "checkpoints", model, optimizer)
    with (folder / f"{rank}.jsonl").open("a", buffering=1) as log:
        while True:
            sent, seconds = namespaces.bytes_sent(), sleeper.step(optimizer)
            entry = {"step": optimizer.steps, "seconds": seconds, "members": len(optimizer.members)}
            entry["sent"], entry["cycle"] = namespaces.bytes_sent() - sent, optimizer.options.cycle
            entry["loss"] = float(((probe.detach() - start) * common).mean())
            if optimizer.steps == pause_at.value:
                entry["paused"] = evaluate_and_save(folder, model, optimizer)
            print(json.dumps(entry), file=log)


def evaluate_and_save(folder, model, optimizer):
    """The bytes that leave this host for it."""
    time.sleep(3)  # until the turns in flight are through
    sent = namespaces.bytes_sent()
    with common_model([optimizer], model), torch.no_grad():
        optimizer.gather(float(model.loss(torch.zeros(1, 9, dtype=torch.long))))
    actc.save_checkpoint(folder / "checkpoints", model, optimizer, keep=1)
    return namespaces.bytes_sent() - sent


class Scene:
    """The job, seen from outside."""

    def __init__(self, fleet, folder, pause_at, model_bytes):
        self.fleet, self._folder, self._pause_at, self._model = fleet, folder, pause_at, model_bytes
        self.usual = 0.0  # seconds in a step

    def log(self, rank):
        path = self._folder / f"{rank}.jsonl"
        return list(map(json.loads, path.read_text().split("\n")[:-1] if path.exists() else ()))

    def _last(self, rank):
        return (self.log(rank) or [{"step": 0, "members": 0}])[-1]

    def _until(self, condition, ranks=OTHERS):
        def holds():
            time.sleep(0.1)
            return all(condition(self._last(rank)) for rank in ranks)

        return self.fleet.wait_until(holds, 900)

    def train(self, steps, ranks=OTHERS):
        goal = self._last(0)["step"] + steps
        self._until(lambda entry: entry["step"] >= goal, ranks)

    def during(self, event, members, ranks=OTHERS):
        """The seconds until there are so many members, and each rank's steps until just after."""
        before = {rank: len(self.log(rank)) for rank in ranks}
        event()
        seconds = self._until(lambda entry: entry["members"] == members, ranks)
        self.train(3, ranks)
        return seconds, [self.log(rank)[count:] for rank, count in before.items()]

    def _row(self, event, logs, sent, remark=""):
        longest = max(entry["seconds"] for log in logs for entry in log)
        mean = max(statistics.fmean(entry["seconds"] for entry in log) for log in logs)
        times = f"{mean / self.usual:.2f}" if remark else ""
        return [event, f"{longest:.1f}", times, f"{sent / self._model:.3f}", remark]

    def settle(self):
        self.train(_SETTLING + _WINDOW)
        self.usual = statistics.fmean(entry["seconds"] for entry in self.log(0)[-_WINDOW:])

    def evaluation(self):
        self._pause_at.value = self._last(0)["step"] + 15
        self.train(16)
        sent = max([e["paused"] for e in self.log(k) if "paused" in e][-1] for k in range(AGENTS))
        return ["an evaluation and a checkpoint", "", "", f"{sent / self._model:.5f}", ""]

    def kill(self):
        _, logs = self.during(lambda: self.fleet.kill(VICTIM), AGENTS - 1)
        return self._row("a kill", logs, max(sum(e["sent"] for e in log) for log in logs))

    def newcomer(self, event):
        seconds, logs = self.during(lambda: self.fleet.start(VICTIM), AGENTS)
        self.train(2 * _WINDOW, range(AGENTS))
        step = self._last(VICTIM)["step"] - 10
        *theirs, own = ({e["step"]: e["loss"] for e in self.log(k)}[step] for k in range(AGENTS))
        fetched = self.fleet.log(VICTIM).rpartition("caught up, with ")[2].partition(".\n")[0]
        progress = f"its loss has fallen {own / statistics.fmean(theirs):.3f} times as far"
        remark = f"joins after {seconds:.0f} s, fetches {fetched}; {progress}"
        catching_up = [
            [e for e in log if e["cycle"] > log[-1]["cycle"] * 1.5] or log for log in logs
        ]
        row = self._row(
            event, catching_up, max(sum(e["sent"] for e in log) for log in logs), remark
        )
        return [row[0], self._row(event, logs, 0)[1], *row[2:]]

    def cut(self, event, cut_from, survivors):
        with self.fleet.hosts[VICTIM].cut_from(cut_from):
            _, logs = self.during(lambda: None, AGENTS - 1, survivors)
        return self._row(event, logs, max(sum(e["sent"] for e in log) for log in logs))


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    size, options = ("12M", {"timeout": 10}) if arguments.quick else ("31M", {})
    pause_at, model_bytes = fast_starts().RawValue("q", 0), 4 * count_entries(make_model(size))
    with tempfile.TemporaryDirectory() as name, namespaces.network(AGENTS + 1) as hosts:
        folder = Path(name)
        with OwnStoreFleet(hosts, folder, agent, folder, size, options, pause_at) as fleet:
            scene = Scene(fleet, folder, pause_at, model_bytes)
            scene.settle()
            rows = [scene.evaluation(), scene.kill(), scene.newcomer("a return with a checkpoint")]
            shutil.rmtree(folder / "checkpoints")
            rows += [scene.kill(), scene.newcomer("a newcomer with the first weights")]
            (folder / "other weights").touch()
            rows += [scene.kill(), scene.newcomer("a newcomer with other weights")]
            rows.append(scene.cut("one link cut", hosts[1:2], OTHERS))
    header = ["event", "longest step, s", "mean step, over the usual", "models sent", "newcomer"]
    table = f"{reports.table(header, rows)}\nThe usual step takes {1e3 * scene.usual:.0f} ms.\n"
    reports.publish(reports.output_folder(arguments), "events", table)


if __name__ == "__main__":
    main()
