"""Under `actc launch`, each framework's job gains a host, and then loses another."""

import math

import pytest

from tests.commands import run
from tests.harness import side_by_side
from tests.integrations.hosts import Hosts, environment

FRAMEWORKS = ("Trainer", "Lightning", "Accelerate")


def grow_and_shrink(folder, framework, environment):
    """A third host joins, with a checkpoint beyond the job's step. Then the second is killed."""
    (third := folder / "2").mkdir()
    run("python", "-m", "tests.integrations.tiny", framework, "alone", env=environment, cwd=third)
    with Hosts(folder, "zeromq", environment, 2, "tiny", framework, "job") as hosts:
        hosts.start_all()
        hosts.run_to(7)  # past an evaluation
        hosts.join(2, by_step=48)
        hosts.run_to(hosts.limit + 14)
        hosts.kill(1)
        return hosts.results(), sorted(path.name for path in folder.glob("2/run/set-aside/*/*"))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    cases = {name: (grow_and_shrink, name, environment()) for name in FRAMEWORKS}
    return side_by_side(cases, tmp_path_factory.mktemp("growing"))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_job_that_grows_divides_its_data_by_one_count_on_one_schedule(results, framework):
    (first, newcomer), set_aside = results[framework].value
    assert first["steps"] == newcomer["steps"] == 72 and first["weights"] == newcomer["weights"]
    assert newcomer["history"][1:9] == first["history"][newcomer["history"][0][0] :][:8]
    assert newcomer["history"][0][0] < 60 and set_aside
    start = math.ceil((newcomer["history"][0][0] + 1) / 6) * 6  # of its first whole epoch
    skipped = start - newcomer["history"][0][0] + 1
    taken = [*first["batches"][start:][:4], *newcomer["batches"][skipped:][:4]]
    assert len({number for batch in taken for number in batch}) == 16  # two thirds, none twice


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_an_evaluation_counts_no_example_twice_whoever_is_present(results, framework):
    (first, newcomer), _ = results[framework].value
    assert {(0, 1), (0, 1, 2), (0, 2)} <= {tuple(members) for members, _ in first["means"]}
    assert first["means"][-1] == newcomer["means"][-1]
    if framework == "Accelerate":  # whose loader does not know that it is for an evaluation
        assert all(len(set(each)) == len(each) for each in first["evaluated"])
        assert first["evaluated"][-1] == [0, 1, 2, 3, 8, 9, 10]
    else:
        assert first["means"][-1][1] == pytest.approx([5.0] * len(first["means"][-1][1]))
