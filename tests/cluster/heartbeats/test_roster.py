"""The rule for the next epoch's members."""

import pytest

from actc_torch.cluster.heartbeats.roster import Beat, Roster, candidates, next_roster

RUNNING = Roster("now", [0, 1, 2], ["a", "b", "c"])


def beats(processes, **changes):
    """Every agent checked in, but for the changes, given as agent0={...}."""
    return {
        k: Beat(process, **{"ready": "now", "stepping": True} | changes.get(f"agent{k}", {}))
        for k, process in enumerate(processes)
        if process != "-"
    }


def test_a_live_member_is_waited_for_and_a_silent_one_is_not():
    assert next_roster(RUNNING, beats("abc", agent1={"ready": None}), 3) is None
    assert next_roster(RUNNING, beats("a-c"), 3).members == [0, 2]


def test_a_restarted_agent_is_a_newcomer_and_enters_only_during_a_step():
    assert next_roster(RUNNING, beats("aXc"), 3).newcomers == [1]
    assert next_roster(RUNNING, beats("aXc", agent0={"stepping": False}), 3).members == [0, 2]


def test_with_nobody_running_all_must_come():
    assert next_roster(RUNNING, beats("XY-"), 3) is None
    assert next_roster(RUNNING, beats("XYZ"), 3).fresh


def test_the_agent_behind_most_broken_links_is_left_out():
    following = next_roster(RUNNING, beats("abc", agent0={"unreachable": [1, 2]}), 3)
    assert (following.excluded, following.members) == ([0], [1, 2])
    assert not next_roster(RUNNING, beats("a-c", agent0={"unreachable": [1]}), 3).excluded


def test_a_job_starts_without_an_agent_that_would_make_it_grow_and_then_takes_it_in():
    assert next_roster(RUNNING, beats("XYZW"), 3).members == [0, 1, 2]
    assert next_roster(RUNNING, beats("abcW"), 3).newcomers == [3]


def test_a_job_keeps_the_pace_of_its_founders_whatever_a_newcomer_has():
    first = next_roster(Roster("now"), beats("abc", agent1={"pace": "own"}), 3)
    assert first.paces == ["common", "own"]
    running = Roster("now", [0, 1, 2], ["a", "b", "c"], paces=["common"])
    assert next_roster(running, beats("aXc", agent1={"pace": "own"}), 3).paces == ["common"]


@pytest.mark.parametrize("misfit", [{"pace": "own"}, {"platform": "libuv"}])
def test_a_running_job_does_not_regroup_for_an_agent_that_cannot_fit_in(misfit):
    running = Roster("now", [0, 1, 2], ["a", "b", "c"], platform="tcp", paces=["common"])
    fit = {"platform": "tcp"}
    assert candidates(running, beats("aXcY", agent1=fit | misfit, agent3=fit)) == [3]
    assert next_roster(running, beats("XYZ", agent0=misfit, agent1=misfit, agent2=misfit), 3).fresh


def test_a_roster_knows_the_epochs_that_led_to_it():
    following = next_roster(RUNNING, beats("a-c"), 3)
    assert following.follows("now") and not following.follows("elsewhere")
    assert following.is_apart_from("elsewhere") and not following.is_apart_from("now")
