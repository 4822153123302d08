"""Seeded schedules of faults against the shared model's protocol, on the in-memory network.

Each step of each agent adds 1 to an entry of its own in every fragment, and the owner only sums the
changes. So an entry of the shared model says how often that step has counted. The faults are lost,
late, doubled and reordered messages, kills, splits, returns and flipped bits.
"""

import logging
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import torch

from actc_torch import Compressor
from actc_torch.parameters.layout import Layout
from actc_torch.shared_model.fragments import TensorShape
from actc_torch.shared_model.messages import UNKNOWN
from actc_torch.shared_model.owner import Lease
from actc_torch.shared_model.plan import Ownership, Plan
from actc_torch.shared_model.rates import OuterRates, TensorKind
from actc_torch.shared_model.weights import HostCopy, copy_all
from actc_torch.transport.memory import Faults, MemoryNetwork

from . import reports
from .in_memory import Agent

SCHEDULES, WORKERS = 10_000, 2
SHAPE, STORMY_SECONDS, MOST_SECONDS = (2, 256), 30, 3000  # a step takes about one
UNEQUAL, TWICE, LOST = "replicas differ", "a report counts twice", "a version is lost"
MISSING, STALLED = "a step never counts", "the job stalls"


class Violation(AssertionError):
    pass


def require(condition, what):
    if not condition:
        raise Violation(what)


class Bits(Compressor):
    """Exact for changes of 0 and 1."""

    def encode(self, x, seed):
        return torch.from_numpy(np.packbits(x.numpy() > 0.5))

    def decode(self, payload, n, seed):
        return torch.from_numpy(np.unpackbits(payload.numpy(), count=n).astype(np.float32))

    def nbytes(self, n):
        return n // 8

    def omega(self, n):
        return 0.0


class Member(Agent):
    """One life of an agent, from a start or a return until it is lost."""

    def __init__(self, job, rank, values, is_founder=False):
        layout = Layout([torch.zeros(SHAPE) for _ in job.kinds])
        super().__init__(rank, layout, job.network, HostCopy(layout, [values]), Bits(), True)
        self.is_current, self.is_training, self.work = is_founder, False, []
        if not is_founder:
            self.replica.track(job.lease([0]).plan.ownership.owners, UNKNOWN)

    @property
    def shared(self):
        return self.replica.shared.flat[0]

    @property
    def is_damaged(self):
        return any(self.replica.intact(k) is None for k in range(len(self.replica.logs)))


@dataclass
class Side:
    """A job, or one part of a split job, with the leader that grants its leases."""

    members: list
    term: int = 0
    is_settling: bool = False
    applicants: list = field(default_factory=list)
    kept: torch.Tensor | None = None  # what its members had applied at its last regrouping

    @property
    def current(self):
        return [member for member in self.members if member.is_current]


class Job:
    def __init__(self, seed):
        self.network = network = MemoryNetwork(seed)
        self.random = draw = network.random
        network.faults = Faults(draw.choice([0.3, 2, 8]), *draw.choices([0, 0.03, 0.2], k=2))
        self.size, self.cycle = draw.randint(2, 5), draw.randint(1, 4)
        self.parts, self.delay = draw.randint(1, self.cycle), draw.randint(0, self.cycle)
        kind = TensorKind(TensorShape(SHAPE, False), torch.device("cpu"))
        self.kinds, self.counts, self.entry = [kind] * draw.randint(1, 3), Counter(), 0
        self.blank = torch.zeros(len(self.kinds) * SHAPE[0] * SHAPE[1])
        founders = [Member(self, k, self.blank.clone(), True) for k in range(self.size)]
        self.sides, self.lost, self.is_working = [Side(founders)], {}, True
        self.grant(self.sides[0], 0)
        for member in founders:
            self.live(member)
        for _ in range(draw.randint(2, 8)):
            fault = draw.choice([self.kill, self.kill, self.come_back, self.split, self.flip])
            network.after(draw.uniform(2, STORMY_SECONDS), fault)  # a job starts with all

    def lease(self, ranks):
        ownership = Ownership(self.kinds, Bits(), self.size, ranks)
        slots = ownership.slots
        ownership.slots = lambda cycle: [
            slot._replace(rates=lambda steps: OuterRates(1, 1, 0)) for slot in slots(cycle)
        ]
        return Lease(Plan(ownership, self.cycle, self.parts, self.delay), [1.0] * len(ranks), 1, 0)

    # ---- an agent

    def side_of(self, member):
        return next((side for side in self.sides if member in side.members + side.applicants), None)

    def live(self, member, idle=0):
        if (side := self.side_of(member)) is None:
            return
        replica, before = member.replica, member.steps
        if member.is_training and not member.is_current and replica.is_settled:
            copy_all(member.layout.views, replica.shared.tensors)
            member.is_current = True
        if member.is_training and member.is_current and member.finish_round():
            if self.is_working and self.entry < member.layout.views[0].numel():
                for view in member.layout.views:
                    view.view(-1)[self.entry] += 1
                member.work.append(self.entry)
                self.entry += 1
            member.begin_round()
            member.finish_round()
        idle = 0 if member.steps > before else idle + 1
        if idle % 4 == 3 and member.weights:
            member.send(replica.tick())
        self.lead(side)
        self.network.after(self.random.uniform(0.5, 1.5), lambda: self.live(member, idle))

    # ---- a leader. Its word takes time to arrive, and the next fault may come first.

    def tell(self, side, members, action):
        side.term += 1

        def hear(member, term):
            if side.term == term and member in side.members:
                action(member, term)

        for member in members:
            self.network.after(self.random.uniform(0, 2), lambda m=member, t=side.term: hear(m, t))

    def regroup(self, side):
        def begin(member, term):
            member.is_training = False
            member.send(member.replica.begin_term(term, ranks))

        for member in [each for each in side.members if not each.is_current]:
            side.members.remove(member)
            self.apply(side, member.rank, member.shared)
        ranks, side.is_settling = [member.rank for member in side.members], True
        self.tell(side, side.members, begin)

    def lead(self, side):
        members = side.members
        if not (side.is_settling and all(each.replica.term == side.term for each in members)):
            return
        if all([member.settle() for member in members]):  # noqa: C419 (each has to try)
            versions = [[log.version for log in member.replica.logs] for member in members]
            require(all(each == versions[0] for each in versions), LOST)
            self.check(side, [each for each in members if not each.is_damaged])
            side.is_settling, side.members, side.applicants = False, members + side.applicants, []
            self.grant(side, min(each.pace.steps / self.cycle for each in members))

    def grant(self, side, cycles):
        def begin(member, term):
            member.take_lease(lease, term, cycles=cycles)
            member.is_training = True

        side.members.sort(key=lambda member: member.rank)
        lease = self.lease([member.rank for member in side.members])
        self.tell(side, side.members, begin)

    def apply(self, side, rank, values):
        side.applicants.append(member := Member(self, rank, values.clone()))
        self.live(member)

    def check(self, side, members):
        for member in members:
            require(member.shared.max() < 1.5, TWICE)
            require(side.kept is None or (member.shared > side.kept - 0.5).all(), LOST)
            side.kept = member.shared.clone()

    # ---- faults

    def notice(self, side):
        self.network.after(
            self.random.uniform(0, 4), lambda: side in self.sides and self.regroup(side)
        )

    def kill(self):
        side = self.random.choice(self.sides)
        victim = self.random.choice(side.members)
        if any(each is not victim for each in side.current):
            self.counts["kills"] += 1
            side.members.remove(victim)
            del self.network.receivers[victim.rank]
            self.lost[victim.rank] = self.random.choice([victim.shared, self.blank])
            self.notice(side)

    def come_back(self):
        if self.lost:
            self.counts["returns"] += 1
            rank, values = self.lost.popitem()
            self.apply(side := self.sides[rank in self.network.cut_off], rank, values)
            self.notice(side)

    def split(self):
        side = self.sides[0]
        if len(self.sides) > 1:
            self.heal()
        elif len(current := side.current) > 1:
            self.counts["splits"] += 1
            apart = self.random.sample(current, self.random.randint(1, len(current) - 1))
            side.members = [member for member in side.members if member not in apart]
            self.sides.append(Side(apart, side.term, kept=side.kept))
            self.network.cut_off = [member.rank for member in apart]
            for each in self.sides:
                self.notice(each)

    def heal(self):
        loser = self.sides.pop(self.random.randrange(2))
        (side,), self.network.cut_off = self.sides, ()
        for member in loser.members + loser.applicants:
            self.apply(side, member.rank, member.shared)
        side.term = max(side.term, loser.term)
        self.regroup(side)

    def flip(self):
        members = [member for side in self.sides for member in side.current]
        if members and not any(member.is_damaged for member in members):
            self.counts["flipped bits"] += 1
            words = self.random.choice(members).shared.view(torch.int32)
            words[self.random.randrange(len(words))] ^= 1 << self.random.randrange(31)

    # ---- the whole run

    def run(self):
        self.network.run(STORMY_SECONDS)
        if len(self.sides) > 1:
            self.heal()
        while self.lost:
            self.come_back()
        (side,), self.is_working, self.network.faults = self.sides, False, Faults(0.3)
        self.network.run(4)  # in which the leader notices the last fault
        self.run_until(lambda: not side.is_settling and len(side.current) == self.size)
        goals = [
            (member, member.steps + 2 * self.cycle + self.delay + 1) for member in side.members
        ]
        self.run_until(lambda: all(member.steps > goal for member, goal in goals))
        first = side.members[0].shared
        require(all(torch.equal(member.shared, first) for member in side.members), UNEQUAL)
        self.check(side, side.members)
        work = [entry for member in side.members for entry in member.work]
        require((first.view(len(self.kinds), -1)[:, work] > 0.5).all(), MISSING)
        self.counts["versions"] += sum(log.version for log in side.members[0].replica.logs)
        return self.counts

    def run_until(self, condition):
        while not condition():
            require(self.network.now < MOST_SECONDS, STALLED)
            self.network.run(1)


def run(seeds):
    """The counts of what happened, and the seeds for each kind of violation."""
    counts, violations = Counter(), {}
    logging.disable()
    try:
        for seed in seeds:
            try:
                counts += Job(seed).run()
            except Violation as violation:
                violations.setdefault(str(violation), []).append(seed)
    finally:
        logging.disable(logging.NOTSET)
    return counts, violations


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--seed", type=int, help="replay this schedule alone")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.seed is not None:
        return print(dict(Job(arguments.seed).run()))
    count, counts, violations = 20 if arguments.quick else SCHEDULES, Counter(), {}
    with ProcessPoolExecutor(WORKERS) as pool:
        for found, failed in pool.map(run, [range(k, count, WORKERS) for k in range(WORKERS)]):
            counts += found
            violations |= {kind: violations.get(kind, []) + failed[kind] for kind in failed}
    rows = [[name, f"{number:,}"] for name, number in sorted(counts.items())]
    kinds = UNEQUAL, TWICE, LOST, MISSING, STALLED
    rows += [[f"schedules in which {kind}", len(violations.get(kind, ()))] for kind in kinds]
    table = reports.table([f"in {count:,} schedules", ""], rows)
    reports.publish(reports.output_folder(arguments), "schedules", table)
    if violations:
        raise SystemExit(f"Replay these with --seed: {violations}")


if __name__ == "__main__":
    main()
