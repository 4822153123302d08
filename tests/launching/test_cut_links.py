"""Links that are cut between network namespaces, with and without `continue`."""

import os

import pytest
import torch.distributed as dist

import actc_torch as actc
from experiments import namespaces
from tests.elastic import await_members, finish, run_until_told
from tests.harness import Agents, Failure, wait_until
from tests.needs import needs_namespaces


def on_a_host(rank, hosts, folder, options):
    """The last host serves the store; the others train."""
    hosts[rank].enter()
    os.environ["ACTC_STORE"] = (
        f"{'localhost' if hosts[rank] == hosts[-1] else hosts[-1].address}:29600"
    )
    os.environ["ACTC_AGENTS"] = str(len(hosts) - 1)
    if rank < len(hosts) - 1:
        wait_until((folder / "store").exists)
        return run_until_told(rank, folder, 0, options)
    store = dist.TCPStore(hosts[-1].address, 29600, is_master=True, wait_for_workers=False)
    (folder / "store").touch()
    return wait_until(lambda: not store, 600)


@needs_namespaces
@pytest.mark.parametrize("from_all", [True, False], ids=["cut off", "one link"])
def test_survivors_of_a_cut_link_go_on_and_the_agent_returns(tmp_path, from_all):
    with (
        namespaces.network(5) as hosts,
        Agents(on_a_host, 5, hosts, tmp_path, {}, own_store=True) as agents,
    ):
        agents.count = 4
        await_members(tmp_path, [0, 1, 2, 3])
        with hosts[2].cut_from(hosts[:2] + hosts[3:] if from_all else hosts[1:2]):
            await_members(tmp_path, [0, 1, 3])
        await_members(tmp_path, [0, 1, 2, 3])
        finish(agents, tmp_path)


@needs_namespaces
def test_a_first_start_across_a_broken_link_is_an_error_for_all(tmp_path):
    with (
        namespaces.network(4) as hosts,
        hosts[1].cut_from(hosts[2:3]),
        Agents(on_a_host, 4, hosts, tmp_path, {}, own_store=True) as agents,
    ):
        for failure in agents.results(range(3)):
            assert failure.matches(actc.MembershipError, "actc doctor")


@needs_namespaces
def test_without_continue_a_cut_link_ends_every_agent(tmp_path):
    """Agent 3 is on the store's host, and knows that only as localhost."""
    options = {"on_failure": "raise"}
    with (
        namespaces.network(4) as hosts,
        Agents(on_a_host, 5, [*hosts, hosts[3]], tmp_path, options, own_store=True) as agents,
    ):
        await_members(tmp_path, [0, 1, 2, 3])
        with hosts[2].cut_from(hosts[:2] + hosts[3:]):
            failures = agents.results(range(4))
    for failure in failures:
        assert isinstance(failure, Failure) and failure.matches(actc.PeerError)
    assert 2 in [failures[rank].error.agent for rank in (0, 1, 3)]
