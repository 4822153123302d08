"""The race's runs. Two files keep them, so that an interrupted race goes on."""

import json
from dataclasses import replace
from pathlib import Path

from ..budgets.cases import GPT, Case
from ..methods import STREAMING_DILOCO, WRAP
from ..processes import ROOT
from ..quality.ledger import Ledger
from ..quality.studies import DDP
from .entrants import AGENTS, COMPUTING, LINKS, TOLERANCE, Link, entrants
from .finishes import Finish, bracket, seconds_to

TIMINGS, RUNS = "race.json", "race.jsonl"
DDP_AGENTS = Case(GPT).ddp_agents
PATIENCE = 2  # the most time that a peer gets, as a multiple of wrap's


class Record:
    """Inside so many `agents`, it makes the runs that it lacks. Outside, it only looks up."""

    def __init__(self, folder, is_quick, agents=0):
        self.is_quick, self._timings_path = is_quick, Path(folder, TIMINGS)
        self.timings = json.loads(self._timings_path.read_text() or "{}")
        self.links = {"quick": Link(100)} if is_quick else LINKS
        paths = Path(folder, RUNS), ROOT / "docs/results/budgets.jsonl"
        lines = [line for path in paths for line in path.read_text().splitlines()]
        methods = [each.method for link in self.links for each in self.entrants(link)]
        self._ledgers = {
            n: Ledger(lines, n, paths[0], methods * (n == agents)) for n in (DDP_AGENTS, AGENTS)
        }
        self.workload = replace(GPT, lr=Case(GPT).rate(self._ledgers))
        if is_quick:
            self.workload = replace(self.workload, model="gpt:32,1,2,16", steps=12)

    def entrants(self, link):
        if self.is_quick:
            return [each for each in entrants(Link(4)) if each.method in (STREAMING_DILOCO, DDP)][
                1:
            ]
        return entrants(self.links[link])

    def keep_timings(self, link, timings):
        self.timings[link] = timings
        self._timings_path.write_text(json.dumps(self.timings, indent=1) + "\n")

    def _loss(self, agents, method, steps, inner=1, **settings):
        workload = replace(self.workload, steps=steps, lr=inner * self.workload.lr)
        return self._ledgers[agents].result(method, workload, **settings).score

    @property
    def ddp_loss(self):
        return self._loss(DDP_AGENTS, DDP, self.workload.steps)

    @property
    def target(self):
        return TOLERANCE * self.ddp_loss

    def unlimited(self):
        """DDP's runs on a link that costs no time."""

        def finish(steps):
            return Finish(steps, steps * COMPUTING, self._loss(DDP_AGENTS, DDP, steps))

        return bracket(finish, self.workload.steps, self.target)

    def ours(self, link):
        return [Finish(*run) for run in self.timings[link][WRAP]["runs"]]

    def peers(self, link):
        """The runs of each, by name. All get wrap's time, and the best of them then goes on."""
        runs = {each.name: self._runs(link, each, 1) for each in self.entrants(link)}
        best = min(self.entrants(link), key=lambda each: runs[each.name][-1].loss)
        return runs | {best.name: self._runs(link, best, PATIENCE)}

    def _runs(self, link, entrant, stretch):
        seconds = seconds_to(self.target, self.ours(link)) or self.ours(link)[-1].seconds
        step = self.timings[link][entrant.name]["step"]
        method, settings, _ = entrant if self.is_quick else entrant.tuned(self._ledgers)
        steps = max(round(seconds / step), 1)

        def finish(length):
            return Finish(length, length * step, self._loss(AGENTS, method, length, **settings))

        return bracket(finish, steps, self.target, stretch * steps)
