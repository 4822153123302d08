"""`actc launch` behind firewalls and home routers, with hosts that come and go."""

import functools

import pytest

from experiments import namespaces
from experiments.networks import scenarios, secrecy
from experiments.networks.lab import machines
from tests.commands import SECONDS, warm
from tests.harness import side_by_side

pytestmark = pytest.mark.skipif(
    not (namespaces.can_filter() and namespaces.can_delay()), reason="needs root, nftables and vde"
)

BRIEF = "train --bit-budget 1 --steps 20 --eval-every 10 --checkpoint-every 10"
#: It trains slowly until the scenario is over, however busy the machine is.
LASTING = (
    "-m experiments.networks.paced_trainer 200 --bit-budget 0.5 --model mlp:32 --steps 130 "
    "--eval-every 50 --checkpoint-every 8 --on-failure continue --timeout 12"
)


def consult_the_doctor(folder, job, **options):
    with machines(folder, 3, at_home=[1, 2], **options) as (first, *others):
        line = first.start("actc doctor --hosts 3").line_to_paste()
        for machine in others:
            machine.start(line)
        return [machine.end() for machine in (first, *others)]


def lose_the_launcher(folder, job, **options):
    with machines(folder, 2, **options) as (first, second):
        scenarios.launch(first, [second], job)
        second.wait_for_training()
        second.launcher().kill()
        first.wait_for(r"lost \[1\]")
        first.wait_until(lambda: "has ended" in second.output)
        first.hurry()
        return first.end()


CASES = {  # those that wait longest come first
    "the first sleeps": (scenarios.one_sleeps, LASTING, 0, 20),
    "split": (scenarios.split_and_healed, LASTING),
    "the relay is killed": (scenarios.the_only_relay_is_killed, LASTING),
    "addresses change": (scenarios.addresses_change, LASTING),
    "three at home": (scenarios.three_at_home_and_far_away, BRIEF),
    "a third joins": (scenarios.a_third_joins, LASTING),
    "one open port": (scenarios.one_open_port, BRIEF),
    "launcher": (lose_the_launcher, LASTING),
    "open": (secrecy.expose, LASTING, False),
    "secret": (secrecy.expose, LASTING, True),
    "doctor": (consult_the_doctor, ""),
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    options = {"environment": warm(), "seconds": SECONDS}
    cases = {k: (functools.partial(run, **options), *rest) for k, (run, *rest) in CASES.items()}
    return side_by_side(cases, tmp_path_factory.mktemp("networks"))


@pytest.mark.parametrize("name", list(CASES)[:7])
def test_every_host_trains_to_the_end_and_prints_the_same_result(results, name):
    outputs = results[name].value
    assert len({scenarios.score_in(output) for output in outputs}) == 1
    assert all(
        "This is host" in each and "step/s" in each.replace("s/step", "step/s") for each in outputs
    )
    assert not any("Traceback" in output for output in outputs)


def test_the_job_takes_in_a_third_host(results):
    assert "gained [2]; training goes on with agents [0, 1, 2]" in results["a third joins"].value[0]


def test_both_parts_of_a_split_job_say_so_and_the_smaller_one_gives_way(results):
    first, *others = outputs = results["split"].value
    assert all("the job is split" in output for output in outputs)
    assert "agents [0] have trained apart" in first and "rejoined" in first
    assert not any("trained apart" in output for output in others)


def test_an_agent_ends_with_its_launcher_and_the_last_host_trains_on(results):
    assert scenarios.score_in(results["launcher"].value) > 50


def test_only_an_open_job_shows_its_payloads_and_keys(results):
    assert results["open"].value.plain == list(secrecy.PLAIN)
    assert not results["secret"].value.plain and results["secret"].value.captured > 20_000


def test_a_host_with_the_wrong_secret_is_told_why(results):
    assert "it has another secret" in results["secret"].value.stranger
    assert "it has no secret" in results["open"].value.stranger


@pytest.mark.parametrize("name", ["open", "secret"])
def test_bad_frames_are_dropped_with_a_message_and_stop_no_agent(results, name):
    said = results[name].value.first
    assert "Dropped a malformed message from 10.77.0.3" in said and "above the limit" in said
    assert "training goes on" not in said and "Traceback" not in said


def test_the_doctor_says_who_can_dial_whom_and_names_the_port(results):
    for output in results["doctor"].value:
        rows = [line.split() for line in output.splitlines() if " ms " in line]
        routes = {(row[0], row[3]): " ".join(row[6:8]) for row in rows}
        assert [routes[pair] for pair in (("1", "0"), ("0", "1"), ("1", "2"))] == [
            "yes direct",
            "no direct",
            "no relayed",
        ]
        assert output.count("open TCP port 29600") == 2
