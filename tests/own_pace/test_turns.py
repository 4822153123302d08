"""Turns at the own pace, on the in-memory network. A step adds 1 to an entry of the agent's own."""

import numpy as np
import pytest
import torch

from actc_torch import make_compressor
from actc_torch.optim.agent.own_pace.agenda import Agenda
from actc_torch.optim.agent.own_pace.leasing import _slow_processors
from actc_torch.parameters.layout import Layout
from actc_torch.shared_model.fragments import TensorShape
from actc_torch.shared_model.own_pace.replica import STALE
from actc_torch.shared_model.owner import Lease
from actc_torch.shared_model.plan import Ownership, Plan
from actc_torch.shared_model.rates import OuterRates, TensorKind
from actc_torch.shared_model.weights import HostCopy
from actc_torch.transport.memory import MemoryNetwork
from experiments.in_memory import OwnAgent

CYCLE, TICK, EXACT = 8, 0.125, make_compressor("none")
KINDS = [TensorKind(TensorShape((8,), False), torch.device("cpu"))]


class Job:
    """Agent 0 owns the only fragment. Its outer step is the plain sum over the members."""

    def __init__(self, seconds, levelling=0.0, mu=0.0):
        self.network, self.seconds, self.agents = MemoryNetwork(), list(seconds), []
        self.rates, self.ticks = OuterRates(1, 1 - mu, mu), 0
        for rank in range(len(seconds)):
            layout = Layout([torch.zeros(8)])
            agent = OwnAgent(rank, layout, self.network, HostCopy(layout), EXACT, len(seconds))
            agent.clock.levelling = levelling
            self.agents.append(agent)
        self.grant(1, range(len(seconds)))

    def grant(self, term, members):
        count, members = len(self.agents), list(members)
        ownership = Ownership(
            KINDS, EXACT, count, range(count), None, {*range(count)} - {members[0]}
        )
        slots = ownership.slots
        ownership.slots = lambda cycle: [
            s._replace(rates=lambda _: self.rates) for s in slots(cycle)
        ]
        lease = Lease(Plan(ownership, CYCLE, 1, 1), [1 / count] * count, 1, 0)
        for rank in members:
            self.agents[rank].take_lease(lease, term, members)

    def run(self, seconds):
        """An agent whose step takes no time is paused, and one with None is frozen."""
        for _ in range(round(seconds / TICK)):
            self.network.run(TICK)
            self.ticks += 1
            for agent, step in zip(self.agents, self.seconds, strict=True):
                if step and not self.ticks % round(step / TICK):
                    agent.layout.views[0][agent.rank] += 1
                    agent.step()
                if step is not None:
                    agent.send(agent.replica.tick())

    def finish(self):
        """The steps of each agent that the shared model has."""
        present = [a for a, step in zip(self.agents, self.seconds, strict=True) if step is not None]
        while not all([agent.deliver() for agent in present]):  # noqa: C419
            self.network.run(TICK)
        self.network.run(TICK)
        shared = [agent.replica.shared.flat[0] for agent in present]
        assert all(torch.equal(shared[0], each) for each in shared)
        return (len(self.agents) * shared[0][: len(self.agents)]).tolist()

    @property
    def steps(self):
        return [agent.steps for agent in self.agents]

    @property
    def version(self):
        return max(agent.replica.logs[0].version for agent in self.agents)


def test_every_step_counts_once_and_a_version_closes_once_in_a_cycle_of_the_clock():
    job = Job([0.125, 0.25, 0.5, 1])
    job.run(64)
    assert job.steps == [512, 256, 128, 64]
    assert all(abs(agent.clock.steps() - 240) <= 1 for agent in job.agents)
    assert job.version == pytest.approx(240 / CYCLE, abs=1)
    assert job.finish() == pytest.approx(job.steps)


def test_with_own_data_a_slow_agents_steps_count_for_more_and_the_sum_stays():
    job = Job([0.125, 0.5], levelling=0.4)
    job.run(128)
    fast, slow = job.finish()
    assert fast + slow == pytest.approx(sum(job.steps))
    assert slow / fast == pytest.approx(4**-0.6, rel=0.05)


def test_an_owner_whose_loop_is_paused_still_closes_versions():
    job = Job([0.25, 0.25, 0.25])
    job.run(5)
    before, job.seconds[0] = job.version, 0
    job.run(30)
    assert job.version - before == pytest.approx(2 * 30 / 0.25 / 3 / CYCLE, abs=1)
    assert job.finish() == pytest.approx(job.steps)


def test_a_late_report_joins_the_next_version_and_holds_up_none():
    job = Job([0.25, 0.25, 0.25])
    send, network = job.agents[2].send, job.network
    job.agents[2].send = lambda mail: network.after(1.6, lambda: send(mail))
    job.run(40)
    assert job.version == pytest.approx(40 / 0.25 / CYCLE, abs=1)
    assert job.agents[2].reports < 0.7 * job.agents[1].reports
    assert job.finish() == pytest.approx(job.steps)


def test_the_clock_does_not_leap_over_the_steps_that_were_taken_in_a_regrouping():
    job = Job([0.125, 0.125, 0.125])
    job.run(2)
    job.seconds[2], job.agents[2].send = None, lambda mail: None  # it freezes as a term begins
    job.grant(2, [0, 1, 2])
    job.run(8)
    job.grant(3, [0, 1])
    readings = [job.agents[0].clock.steps()]
    for _ in range(80):
        job.run(TICK)
        readings.append(job.agents[0].clock.steps())
    assert max(np.diff(readings)) <= 3 and readings[0] < 20
    assert [job.agents[k].clock.counts[k] for k in (0, 1)] == job.steps[:2]


def test_a_very_stale_change_is_dropped():
    job = Job([0.125, 0.125])
    job.run(1.625)
    counted, job.seconds[1] = job.agents[1].pace.delivered, 0
    job.run(2 * (STALE + 2) * CYCLE * 0.125)
    assert 0 < counted < job.steps[1]
    assert job.finish() == pytest.approx([job.steps[0], counted])


def test_a_new_owner_goes_on_with_most_of_the_outer_momentum():
    def last_move_after(change):
        job = Job([0.25, 0.25, 0.25], mu=0.8)
        job.run(60)
        change(job)
        before, version = job.agents[1].replica.shared.flat[0].clone(), job.version
        while job.version == version:
            job.run(TICK)
        job.network.run(TICK)
        return float((job.agents[1].replica.shared.flat[0] - before)[1])

    kept = last_move_after(lambda job: job.grant(2, [0, 1, 2]))
    guessed = last_move_after(lambda job: job.grant(2, [1, 0, 2]))
    assert 0.75 < guessed / kept < 1  # from a momentum of 0 it would be 0.36


def test_only_a_processor_that_is_surely_and_noticeably_slow_owns_less():
    def slow(work, cycle=1.0, is_sure=True):
        told = {
            rank: Agenda(0, True, True, 0, 0, work=[0, each * 1e-7, is_sure])
            for rank, each in enumerate(work)
        }
        return _slow_processors(told, 10**7, cycle)

    assert slow([1, 1.2, 2, 6]) == {3: pytest.approx(5)}
    assert slow([1, 1.2, 2, 6], cycle=60) == slow([1, 1.2, 2, 6], is_sure=False) == {}


def test_shares_move_whole_fragments_and_leave_the_cut():
    kinds = [TensorKind(TensorShape((64, 64), True), torch.device("cpu"))] * 20
    equal, unequal = (
        Ownership(kinds, EXACT, 4, range(4), shares, keeps_cut=True)
        for shares in (None, [1, 1, 1, 0.2])
    )
    assert list(equal.owners) == list(unequal.owners)
    assert [list(each.owners.values()).count(3) for each in (equal, unequal)] == [5, 2]
