"""The frameworks at the own pace, on two hosts of speeds 4 to 1. An epoch has 20 steps."""

from collections import Counter
from unittest.mock import Mock

import pytest
import torch
from torch.utils.data import DataLoader

from actc_torch.integrations.data import Division, Holding
from actc_torch.integrations.feeding import Feed
from actc_torch.optim.agent.own_pace.communicator import OwnPaceCommunicator
from tests.harness import attempt, side_by_side
from tests.integrations.hosts import Hosts, environment
from tests.integrations.runs import launch, of

FRAMEWORKS = ("Trainer", "Lightning", "Accelerate")
TRL = ("SFT", "DPO", "GRPO, split groups")


def run_cases(rank, folder):
    import os

    from accelerate import DataLoaderConfiguration

    from actc_torch.integrations import ACTCAccelerator
    from tests.integrations import jobs, paced
    from tests.integrations.tiny import Numbers, Stream

    os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
    jobs.set_up()
    paced.count_calls()
    found, common = {}, {"cycle": 4, "delay": 1}

    def case(name, what, function, *arguments, disk=rank, **more):
        place = folder / f"{name} {what} {disk}"
        named = [name] * (name in FRAMEWORKS + TRL)
        found[name, what] = attempt(function, *named, place, *arguments, **more)
        paced.end_the_job()

    for name in FRAMEWORKS:
        case(name, "shared", paced.run, saves=True)
        case(name, "own", paced.run, Numbers(100, 110) if rank else Numbers(80), accumulates=2)
        case(name, "gathers", paced.with_gathers)
        case(name, "resumed", paced.interrupt_and_resume)
        case(name, "from common", paced.change_pace, common, paced.OWN)
        case(name, "to common", paced.change_pace, paced.OWN, common)
    case("abandoned", "", paced.beside_an_abandoned_loader)
    case("Trainer", "stream", paced.run, Stream(400), steps=20)
    case("Accelerate", "stream", paced.run, Stream(160), epochs=1)
    case("Lightning", "stream", paced.run, Stream(40))
    for function in (paced.trainer_by_steps, paced.lightning_by_steps):
        case(function.__name__, "ends", function, disk="of both")
        case(function.__name__, "stops", function, True, disk="of both")
    for name in TRL:
        case(name, "trains", paced.under_trl)
    case(TRL[-1], "stream", paced.under_trl, True)
    for name in ("Trainer", "Lightning"):
        case(name, "at the end", paced.resume_at_the_end)
    limited = {"limit_train_batches": 10}
    case("Lightning", "limited", paced.run, Stream(100 * rank, 100 * rank + 6), more=limited)
    case("twice", "", paced.trains_twice)
    case("batches", "ends", paced.accelerate_by_steps, None)
    case("batches", "stops", paced.accelerate_by_steps, 2)
    case("signal", "SIGTERM", paced.with_sigterm)
    case("refused", "plateaus", paced.with_plateaus)
    split = {"dataloader_config": DataLoaderConfiguration(split_batches=True), "cpu": True}
    found["split"] = attempt(ACTCAccelerator, actc_options=paced.OWN, **split)
    return found


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_cases, 2, tmp_path_factory.mktemp("own-pace"))


def numbers_of(seen):
    return [number for batch in seen.batches for number in batch]


def multiples(steps, interval):
    return [step // interval for step in steps]


def check_the_end(name, first, second, steps):
    """Under Accelerate the loop is the user's, and each agent ends with a step of its own."""
    assert first.steps == second.steps and torch.equal(first.weights, second.weights)
    assert steps <= first.steps <= steps + 5 if name == "Accelerate" else first.steps == steps


def check_the_rates(name, history, steps):
    for step, _, rate in history:
        factor = 1 - step / steps if name == "Trainer" else 0.99**step
        assert rate == pytest.approx(0.01 * factor)


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_the_count_the_rate_and_the_end_follow_the_clock(results, name):
    (fast, _), (slow, _) = of(results, (name, "shared"))
    check_the_end(name, fast, slow, 40)
    check_the_rates(name, fast.history + slow.history, 40)
    assert len(fast.history) > len(slow.history)
    assert len(fast.history) + len(slow.history) == pytest.approx(80, abs=10)


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_each_agent_evaluates_all_data_and_saves_without_a_collective_call(results, name):
    for seen, calls in of(results, (name, "shared")):
        assert not calls and len(seen.means) == 2
        assert all(mean == pytest.approx(5) for _, means in seen.means for mean in means)


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_two_epochs_cover_shared_data_about_twice(results, name):
    (fast, _), (slow, _) = of(results, (name, "shared"))
    counts = Counter(numbers_of(fast) + numbers_of(slow))
    assert len(counts) == 80 and sum(count == 2 for count in counts.values()) >= 60


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_each_host_goes_through_its_own_data(results, name):
    (fast, calls), (slow, _) = of(results, (name, "own"))
    check_the_end(name, fast, slow, 40)
    first = name == "Accelerate"  # batch, which shows that the loader is for training
    assert sorted(numbers_of(fast)[2 * first :][:80]) == [*range(80)] and not calls
    assert sorted(numbers_of(slow)[2 * first :][:10]) == [*range(100, 110)]


def test_own_data_begins_at_its_start_although_the_first_step_has_moved_the_clock():
    agent = Mock(OwnPaceCommunicator, steps=3, since=0, ancestry=Mock(run="a"))
    division = Division({0: Holding({"size": 10}, 10, 2)}, 0, 1)
    feed = Feed(DataLoader(range(10), 2), 5, lambda: Mock(communicator=agent), division)
    assert next(iter(feed)).tolist() == [0, 1]


def test_accelerate_accumulates_although_another_loader_was_left_at_its_last_batch(results):
    for seen in of(results, ("abandoned", "")):
        assert len(seen.batches) == 2 * len(seen.history)


@pytest.mark.parametrize("name", ["Trainer", "Accelerate"])
def test_a_shared_stream_is_dealt_out(results, name):
    (fast, calls), (slow, _) = of(results, (name, "stream"))
    numbers = numbers_of(fast) + numbers_of(slow)
    assert len(set(numbers)) >= 0.9 * len(numbers) >= 65 and max(numbers) < 1.5 * len(numbers)
    assert len(fast.batches) > len(slow.batches) and not calls


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_the_users_own_collective_calls_span_both_hosts(results, name):
    assert of(results, (name, "gathers")) == [[3, 3], [3, 3]]


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_a_job_resumes_from_the_furthest_hosts_checkpoint(results, name):
    first, second = of(results, (name, "resumed"))
    check_the_end(name, first, second, 80)
    check_the_rates(name, first.history + second.history, 80)
    assert 40 <= min(first.history[0][0], second.history[0][0]) < 45


@pytest.mark.parametrize("name", FRAMEWORKS)
@pytest.mark.parametrize("case", ["from common", "to common"])
def test_a_checkpoint_resumes_at_the_other_pace(results, name, case):
    first, second = (each[name, case].value for each in results)
    check_the_end(name, first, second, 40)
    assert first.history[0][0] >= 20


def test_trainer_acts_once_in_each_interval_and_one_process_writes_on_a_disk(results):
    both = of(results, ("trainer_by_steps", "ends"))
    for seen, losses, step, weights, files, metrics in both:
        assert multiples(seen["on_log"], 7) == [1, 2, 3, 4, 5, 6]
        assert multiples(seen["on_evaluate"], 10)[:4] == [1, 2, 3, 4] and step == 45
        assert multiples(seen["on_save"], 20) == [1, 2, 2] and torch.equal(weights, both[0][3])
        assert files == [f"checkpoint-{step}" for step in both[0][0]["on_save"]]
        assert losses == pytest.approx([1.35] * 7, abs=0.25)  # a mean over its own steps
        assert metrics["eval_loss"] == pytest.approx(7.5)


def test_lightning_acts_once_in_each_interval_and_one_process_writes_on_a_disk(results):
    both = of(results, ("lightning_by_steps", "ends"))
    for seen, step, weights, files, best in both:
        assert multiples(seen["validated"], 10) == [1, 2, 3, 4] and step == 45
        assert multiples(seen["saved"], 20) == [1, 2] and torch.equal(weights, both[0][2])
        names = [f"step={step}.ckpt" for step in both[0][0]["saved"]]
        assert [each for each in files if not each.endswith(".actc")] == names and best in names


@pytest.mark.parametrize(("name", "at"), [("trainer_by_steps", 2), ("lightning_by_steps", 1)])
def test_one_hosts_early_stopping_ends_both_at_one_step(results, name, at):
    first, second = of(results, (name, "stops"))
    assert 20 <= first[at] == second[at] < 60 and torch.equal(first[at + 1], second[at + 1])


@pytest.mark.parametrize("name", TRL)
def test_trl_trains_and_evaluates_without_a_collective_call(results, name):
    both = [each[name, "trains"].value for each in results]
    for step, weights, calls, evaluations, _ in both:
        assert step == 12 and torch.equal(weights, both[0][1]) and not calls and evaluations == 1


@pytest.mark.parametrize("case", ["trains", "stream"])
def test_grpos_groups_stay_whole_and_no_prompt_is_drawn_twice(results, case):
    groups = [group for each in results for group in each[TRL[-1], case].value[-1]]
    assert all(group == [group[0]] * 4 for group in groups)
    assert len({group[0] for group in groups}) == len(groups) >= 10


@pytest.mark.parametrize("name", ["Trainer", "Lightning"])
def test_a_resume_of_a_finished_run_gives_a_host_that_lags_the_final_model(results, name):
    for ended, resumed in of(results, (name, "at the end")):
        assert not resumed.batches and torch.equal(resumed.weights, ended.weights)


def test_lightnings_limit_gives_a_stream_its_epochs(results):
    (fast, calls), (slow, _) = of(results, ("Lightning", "limited"))
    check_the_end("Lightning", fast, slow, 20)
    assert len(fast.means) == 2 and numbers_of(fast)[:12] == [*range(6)] * 2 and not calls


def test_sigterm_ends_one_host_under_lightning_and_the_other_finishes(results):
    assert of(results, ("signal", "SIGTERM")) == [40, 3]


def test_a_trainer_trains_a_second_time(results):
    assert of(results, ("twice", "")) == [[(8, 8), (8, 16)]] * 2


def test_accelerate_ends_at_an_exact_step_or_at_one_hosts_trigger(results):
    (ended, other), (stopped, asker) = (of(results, ("batches", k)) for k in ("ends", "stops"))
    assert ended[:2] == other[:2] == (30, 0) and torch.equal(ended[2], other[2])
    assert stopped[0] == asker[0] < 30 and stopped[1] == asker[1] == 1


def test_what_cannot_work_is_refused_with_its_fix(results):
    for each in results:
        assert each["refused", "plateaus"].failed(ValueError, "Plateau", "goes by the step")
        assert each["split"].failed(ValueError, "split_batches", "Leave it out")
        assert each["Lightning", "stream"].failed(ValueError, "no length", "max_steps")


def test_several_devices_in_one_agent_are_refused():
    from actc_torch.integrations.wrapping import Settings

    with pytest.raises(ValueError, match=r"devices_per_agent.*Leave it out"):
        Settings({"pace": "own"}, 2)


def lose_and_return(folder, name, environment):
    with Hosts(folder, "zeromq", environment, 2, "paced", name) as hosts:
        hosts.start_all()
        hosts.run_to(15)
        hosts.kill(1)
        hosts.run_to(35)
        hosts.run_until((folder / "0" / "alone").exists, by_step=70)  # it never waits for the other
        hosts.join(1, by_step=100)
        return hosts.results()


@pytest.fixture(scope="module")
def returns(tmp_path_factory):
    cases = {name: (lose_and_return, name, environment()) for name in FRAMEWORKS}
    return side_by_side(cases, tmp_path_factory.mktemp("returns"))


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_the_job_outlives_a_host_which_returns_to_its_step_and_rate(returns, name):
    first, returned = returns[name].value
    assert first["steps"] == returned["steps"] >= 120 and first["weights"] == returned["weights"]
    assert returned["history"][0][0] >= 35 and [0] in [each[1] for each in first["history"]]
    check_the_rates(name, returned["history"], 120)
