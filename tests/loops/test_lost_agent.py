"""Buffers and statistics go on travelling when the first agent is lost, and when it returns."""

import time

import pytest
import torch
from torch import nn

import actc_torch as actc
from tests.elastic import PATIENT, await_members, show_members, steps_until_told
from tests.harness import Agents, side_by_side, succeeded
from tests.loops.examples import RECURSIONS, TaskHead


class Counting(TaskHead):
    def __init__(self):
        super().__init__()
        self.register_buffer("writer", torch.tensor(-1))

    def forward(self, rank):
        return super(TaskHead, self).forward(rank) + (self.second_loss(8) if rank == 2 else 0)


def train(rank, folder, options):
    """For each set of members, the ranks whose value of the buffer has arrived."""
    torch.manual_seed(0)
    model, heard = Counting(), {}
    optimizer = actc.wrap(model.make_optimizer(), model, **PATIENT | options)
    for _ in steps_until_told(optimizer, folder):
        model.writer.fill_(rank)
        optimizer.zero_grad()
        model(rank).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimizer.step()
        writers = heard.setdefault((optimizer.stats()["regroupings"], *optimizer.members), set())
        writers.add(int(model.writer))
        if optimizer.members[0] in writers:
            show_members(folder, optimizer)
        time.sleep(0.01)
    return {key[1:]: writers - {rank} for key, writers in heard.items() if writers - {rank}}


def lose_and_regain_the_first(folder, options):
    with Agents(train, 3, folder, options, own_store=True) as agents:
        await_members(folder, [0, 1, 2])
        agents.processes[0].kill()
        await_members(folder, [1, 2])
        agents.start(0)
        await_members(folder, [0, 1, 2])
        (folder / "stop").touch()
        return succeeded(agents.results())


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    scenarios = {name: (lose_and_regain_the_first, each) for name, each in RECURSIONS.items()}
    return side_by_side(scenarios, tmp_path_factory.mktemp("lost"))


@pytest.mark.parametrize("recursion", RECURSIONS)
def test_buffers_follow_the_lowest_rank_that_is_present(results, recursion):
    assert results[recursion].value[2] == {(0, 1, 2): {0}, (1, 2): {1}}
