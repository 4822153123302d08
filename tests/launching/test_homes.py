"""Jobs whose hosts are all behind home routers: by UPnP, through a relay, and for a week."""

import functools

import pytest

from actc_torch.training.gpt import warm_up_and_decay
from experiments import namespaces
from experiments.networks import homes, scenarios, watching, week
from tests.commands import SECONDS, warm
from tests.harness import side_by_side

pytestmark = pytest.mark.skipif(
    not namespaces.can_speak_upnp(), reason="needs root, nftables and miniupnpd"
)

PACED = "-m experiments.networks.paced_trainer 300 --auto"
LASTING = f"{PACED} --model mlp:32 --steps 300 --eval-every 150 --checkpoint-every 8"
ENDLESS = f"{PACED} --model mlp:32 --steps 99999 --cycle 4"
CASES = {
    "relay": homes.through_a_relay,
    "upnp": homes.through_upnp,
    "recall": homes.the_first_host_is_gone_for_good,
}


def with_options(function):
    return functools.partial(function, environment=warm(), seconds=SECONDS)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    cases = {name: (with_options(function), LASTING) for name, function in CASES.items()}
    cases["status"] = with_options(watching.watch), ENDLESS, 4, 0.2, 0
    return side_by_side(cases, tmp_path_factory.mktemp("homes"))


@pytest.mark.parametrize("name", ["upnp", "relay"])
def test_three_hosts_behind_routers_train_to_one_result(results, name):
    outputs = results[name].value.outputs
    [score] = {scenarios.score_in(output) for output in outputs}
    assert score > 85 and len(outputs) == 3 and not any("Traceback" in each for each in outputs)


def test_the_line_has_the_routers_address_and_the_port_is_given_back(results):
    opened = results["upnp"].value
    assert "--join 11.77.0.1:29600" in opened.line and "--open-port" not in opened.line
    assert opened.ports == [[29600], []]


def test_a_port_that_cannot_be_opened_is_refused_with_the_cause_and_the_relay(results):
    silent, hidden = results["upnp"].value.refusals
    assert "No router has answered to UPnP" in silent and "carrier's NAT" in hidden
    assert "actc relay" in silent and "actc relay" in hidden


def test_a_first_host_with_a_private_address_names_both_ways_in(results):
    assert "--open-port" not in results["relay"].value.outputs[0]
    assert "add --open-port, or use --relay" in results["recall"].value[0]


def test_the_relay_carries_the_job_and_can_read_none_of_it(results):
    relayed = results["relay"].value
    assert [each["route"] for each in relayed.members.values()] == ["here", "relay", "relay"]
    assert 0 < relayed.members["host0"]["uplink_mbit"] <= 10  # its third of the relay's rate
    assert relayed.captured > 20_000 and relayed.plain == []


def test_the_relay_serves_no_stranger_and_its_restart_splits_no_job(results):
    relayed = results["relay"].value
    assert "it has another secret than this host's ACTC_RELAY_SECRET" in relayed.stranger
    assert relayed.relay.count("Turned away") == 1 and "has left" not in relayed.relay
    assert not any("trained apart" in each or "has left" in each for each in relayed.outputs)


def test_a_restarted_host_finds_the_job_through_a_member_that_its_line_does_not_name(results):
    _, *outputs = results["recall"].value
    assert "Agent 0 is on host0." in outputs[0]
    assert len({scenarios.score_in(output) for output in outputs}) == 1


def test_the_status_names_the_slow_the_absent_and_the_screened_host(results):
    status = results["status"].value.status
    first, slow, absent, screened = status["members"].values()
    assert slow["is_slow"] and absent["state"] == "absent" and "out of reach" in absent["remark"]
    assert screened["screened"]["reports"] > 0 and "host3" in status["limit"]
    assert first["screened"] is None and first["share"] > slow["share"] > screened["share"]


@pytest.mark.quality
def test_a_week_of_different_friends_loses_no_work_and_ends_as_an_unbroken_run(tmp_path):
    (text := tmp_path / "text.txt").write_text(week.text())
    job, steps = week.job(text), week.STEPS
    cases = {"week": (with_options(week.play), job), "one": (with_options(week.unbroken), job)}
    found = side_by_side(cases, tmp_path)
    played = found["week"].value

    assert played.resumed_at == played.stopped_at and played.stopped_at[0] >= 2 * steps // 5
    for name, rates in played.rates.items():
        assert [step for step, _ in rates] == sorted(step for step, _ in rates), name
        for step, rate in rates:  # a rate is charted at the clock after its step
            recent = [warm_up_and_decay(max(step - back, 0), steps) for back in range(steps // 50)]
            assert min(recent) - 1e-6 <= rate / week.RATE <= max(recent) + 1e-6, (name, step)
    assert played.loss <= 1.01 * found["one"].value

    for output in (output for evening in played.evenings[1:] for output in evening.values()):
        assert output.count("resumes from step") == 1
        assert not any(word in output for word in ("Skipping", "warning", "Traceback")), output
    assert "the others go on: dia" in played.evenings[1]["ann"]
    assert "by `actc stop` on ben" in played.evenings[0]["ann"]
    assert played.charted == ["ann", "ben", "cem", "dia"]
