"""Links that are cut between network namespaces, with and without `continue`, on both engines."""

import os
import time

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

import actc_torch as actc
from actc_torch.cluster.membership.elastic import ElasticMembership
from actc_torch.launching.store import GlooStore
from actc_torch.transport import secret
from experiments import namespaces
from tests.elastic import PATIENT, await_members, finish, run_until_told
from tests.harness import ZEROMQ, Agents, launch, on_both_engines, wait_until
from tests.needs import needs_namespaces
from tests.shared_model.words import Net, train

pytestmark = needs_namespaces

EVERYONE = [0, 1, 2, 3]


def on_a_host(rank, hosts, folder, options):
    """Under gloo, the last host serves the store. The others train."""
    hosts[rank].enter()
    # After a cut, TCP may take longer to try again than the three timeouts for which it would wait.
    ElasticMembership._policy = ElasticMembership._policy._replace(timeouts=30)
    is_over = (folder / "stop").exists
    register_optimizer_step_post_hook(lambda *_: time.sleep(0 if is_over() else 0.02))
    if "ACTC_STORE" in os.environ:
        where = "localhost" if hosts[rank] == hosts[-1] else hosts[-1].address
        os.environ |= {"ACTC_STORE": f"{where}:29600", "ACTC_AGENTS": str(len(hosts) - 1)}
        os.environ["ACTC_SECRET"] = "ours"
        if rank == len(hosts) - 1:
            store = GlooStore(port=29600, key=secret.own_key())
            (folder / "store").touch()
            return wait_until(lambda: not store, 600)
        wait_until((folder / "store").exists)
    return run_until_told(rank, folder, 0, PATIENT | (options or {}))


class OnHosts(Agents):
    def __init__(self, hosts, folder, options=None):
        arguments = hosts, folder, options
        super().__init__(on_a_host, len(hosts) - 1, *arguments, own_store=True, hosts=hosts)

    def __enter__(self):
        if not self.launchers:
            self.start(self.count)
        return super().__enter__()


def cut_off(folder):
    with namespaces.network(5) as hosts, OnHosts(hosts, folder) as agents:
        await_members(folder, EVERYONE)
        with hosts[2].cut_from(hosts[:2] + hosts[3:]):
            await_members(folder, [0, 1, 3])
        await_members(folder, EVERYONE)
        return finish(agents, folder)


def cut_one_link(folder):
    """Returns the members while it is cut."""
    with namespaces.network(5) as hosts, OnHosts(hosts, folder) as agents:
        await_members(folder, EVERYONE)
        with hosts[2].cut_from(hosts[1:2]):
            if agents.launchers:
                router = agents.launchers.hosts[2].router
                wait_until(lambda: any(peer.relay for peer in router.view.peers.values()))
                time.sleep(1)
            await_members(folder, members := EVERYONE if agents.launchers else [0, 1, 3])
        await_members(folder, EVERYONE)
        finish(agents, folder)
        return members


def start_across_a_broken_link(folder):
    with (
        namespaces.network(4) as hosts,
        hosts[1].cut_from(hosts[2:3]),
        OnHosts(hosts, folder) as agents,
    ):
        if agents.launchers:
            await_members(folder, [0, 1, 2])
            return finish(agents, folder)
        return agents.results()


def cut_off_without_continue(folder):
    """Under gloo, agent 3 is on the store's host, and knows that only as localhost."""
    with (
        namespaces.network(4) as hosts,
        OnHosts([*hosts, hosts[3]], folder, {"on_failure": "raise"}) as agents,
    ):
        await_members(folder, EVERYONE)
        with hosts[2].cut_from(hosts[:2] + hosts[3:]):
            return agents.results()


def count_owned(rank, hosts):
    hosts[rank].enter()
    model = Net()
    optimizer = actc.wrap(torch.optim.AdamW(model.parameters()), model, bit_budget=0.5)
    train(model, optimizer, rank, range(20))
    return len(optimizer.communicator._state.shared._replica.owner.buffers)


def test_agents_that_need_a_relay_own_nothing():
    with namespaces.network(3) as hosts, hosts[1].cut_from(hosts[2:]):
        first, *relayed = launch(count_owned, 3, hosts, environment=ZEROMQ, hosts=hosts)
    assert first and relayed == [0, 0]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    cases = cut_off, cut_one_link, start_across_a_broken_link, cut_off_without_continue
    return on_both_engines({case: (case,) for case in cases}, tmp_path_factory.mktemp("cut"))


def test_survivors_of_a_cut_go_on_and_the_agent_returns(results, engine):
    assert len(results[engine][cut_off].value) == 4


def test_one_cut_link_costs_an_agent_under_gloo_and_takes_a_relay_under_zeromq(results):
    assert results["gloo"][cut_one_link].value == [0, 1, 3]
    assert results["zeromq"][cut_one_link].value == EVERYONE


def test_a_first_start_across_a_broken_link_fails_only_under_gloo(results):
    for failure in results["gloo"][start_across_a_broken_link].value:
        assert failure.matches(actc.MembershipError, "actc doctor")
    assert len(results["zeromq"][start_across_a_broken_link].value) == 3


def test_without_continue_a_cut_link_ends_every_agent(results, engine):
    failures = results[engine][cut_off_without_continue].value
    assert all(failure.matches(actc.PeerError) for failure in failures)
    assert 2 in [failures[rank].error.agent for rank in (0, 1, 3)]
