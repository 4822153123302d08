"""Which checkpoint holds which, and which one a resume takes."""

import json

from actc_torch._utils.ancestry import Ancestry, best_first, why_preferred

START = Ancestry.begin("start", 3)
LAPTOP = START.at(200).fork("laptop", 1).at(680)
JOB = START.at(200).fork("job", 2).at(280)
REJOINED = JOB.dropping([LAPTOP]).fork("rejoined", 3).at(291)


def test_a_state_holds_only_what_led_to_it():
    assert REJOINED.holds(START.at(200)) and REJOINED.holds(JOB) and REJOINED.holds(REJOINED)
    assert not any(map(REJOINED.holds, [START.at(201), LAPTOP.at(201), JOB.at(281)]))
    assert not JOB.holds(REJOINED) and REJOINED.at(280).name == "job"
    assert REJOINED.work == 200 * 3 + 80 * 2 + 11 * 3
    assert Ancestry.from_json(json.loads(json.dumps(REJOINED.to_json()))) == REJOINED


def test_a_dropped_branch_loses_whatever_its_length():
    order = best_first({0: [JOB, REJOINED], 1: [LAPTOP.at(600), LAPTOP, START.at(100)]})
    assert [each.step for each in order] == [291, 280, 100, 680, 600]
    assert "gone on without it" in why_preferred(REJOINED, LAPTOP)


def test_of_branches_that_never_met_the_one_with_more_training_wins():
    assert best_first({0: [JOB], 1: [LAPTOP]})[0] == LAPTOP
    assert best_first({0: [JOB.at(441)], 1: [LAPTOP]})[0].step == 441
    assert "1082 steps of all agents together, against 1080" in why_preferred(JOB.at(441), LAPTOP)
    assert best_first({0: [REJOINED], 1: [LAPTOP.at(5000)]})[0].step == 5000  # it went on later


def test_a_longer_run_that_is_unrelated_does_not_win():
    other = Ancestry.begin("other", 8).at(9000)
    assert best_first({0: [JOB], 1: [other]})[0] == JOB
    assert best_first({0: [other, JOB, JOB], 1: [other, JOB, JOB]})[0] == JOB  # a stray file


def test_checkpoints_without_a_record_go_by_their_steps():
    older, newer = Ancestry.from_json(None, 78), Ancestry.from_json(None, 130)
    resumed = older.fork("today", 2).at(90)
    assert best_first({0: [older], 1: [newer]})[0] == newer
    assert resumed.holds(older) and not resumed.holds(newer)
    assert best_first({0: [resumed.dropping([newer])], 1: [newer]})[0].step == 90


def test_a_long_past_is_cut_short_and_still_counts():
    ancestry = START
    for step in range(1, 500):
        ancestry = ancestry.at(step).fork(str(step), 3)
    assert len(ancestry.branches) == 100 and ancestry.work == 3 * 499 and ancestry.run == "start"
