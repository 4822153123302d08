"""Hosts with data of their own. Ranks 0 and 1 are one host, and rank 2 is another."""

from collections import Counter
from itertools import islice, pairwise

import pytest

from actc_torch.errors import MismatchError
from actc_torch.integrations.data import Division, Holding
from tests.harness import attempt
from tests.integrations.runs import launch, of

FRAMEWORKS = ("Trainer", "Lightning", "Accelerate")


def run_cases(rank, folder):
    import os

    import accelerate
    import torch
    import transformers

    from actc_torch.integrations import ACTCTrainer, steps
    from tests.integrations import jobs, steady, tiny
    from tests.integrations.tiny import Job, Numbers, Stream

    os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
    jobs.set_up()
    steady.count_agents_calls()
    steps._PATIENCE, host, found = 0.3, rank // 2, {}
    own = (0, 38) if host == 0 else (100, 105)
    validation = Numbers(7) if host == 0 else Numbers(50, 63)
    for name, under in tiny.UNDER.items():
        calls = []
        cases = {
            "unequal": Job(folder, Numbers(*own), validation),
            "equal": Job(folder, Numbers(100 * host, 100 * host + 12)),
            "shared": Job(folder, Numbers(24)),
            "batches": Job(
                folder, Numbers(48), batch=[4, 1][host], accumulates=[1, 4][host],
                validation=Numbers(12),
            ),
            "streams": Job(
                folder, Stream(*own), Stream(7) if host == 0 else Stream(50, 63), steps=20,
                after_step=lambda _, calls=calls: calls.append(steady.calls_so_far()),
            ),
            "rate": Job(folder, Numbers(24), rate=[0.005, 0.5][host]),
            "epochs": Job(folder, Numbers(24), epochs=1 + host),
        }  # fmt: skip
        if name == "Accelerate":  # whose loop is the user's
            del cases["epochs"], cases["batches"]
        found |= {(name, case): attempt(under, job) for case, job in cases.items()}
        found[name, "calls"] = calls

    def with_metrics():
        arguments = transformers.TrainingArguments(folder, use_cpu=True, disable_tqdm=True)
        labels = []

        def compute(prediction):
            labels.extend(prediction.label_ids.tolist())
            return {"mean": float(prediction.predictions.mean())}

        class Mine(ACTCTrainer):
            def get_eval_dataloader(self, data):
                return self.accelerator.prepare(tiny.DataLoader(data, 8))

        trainer = Mine(tiny.Model(), arguments, compute_metrics=compute)
        mean = trainer.evaluate(validation)["eval_mean"]
        return mean, list(labels), trainer.predict(validation).predictions.tolist()

    def splitting():
        config = accelerate.DataLoaderConfiguration(split_batches=True)
        accelerator = tiny.ACTCAccelerator(cpu=True, dataloader_config=config)
        accelerator.prepare(tiny.DataLoader(Numbers(*own), 3))

    def schedule_from_own_size():
        accelerator, model = tiny.ACTCAccelerator(cpu=True), tiny.Model()
        optimizer = torch.optim.SGD(model.parameters())
        scheduler = transformers.get_linear_schedule_with_warmup(optimizer, 0, own[1] - own[0])
        accelerator.prepare(model, optimizer, scheduler)

    found["splitting"] = attempt(splitting)
    return found | {"metrics": attempt(with_metrics), "schedule": attempt(schedule_from_own_size)}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_cases, 3, tmp_path_factory.mktemp("data"))


def counts(runs):
    return Counter(number for run in runs for batch in run.batches for number in batch)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_an_epoch_covers_every_hosts_data_on_one_schedule(results, framework):
    runs = of(results, (framework, "unequal"))
    assert {run.steps for run in runs} == {10} and len({run.rate for run in runs}) == 1
    assert set(counts(runs[:2])) == set(range(38)) and counts(runs[:2]).total() == 40
    assert counts(runs[2:]) == dict.fromkeys(range(100, 105), 4)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_other_data_of_equal_size_is_noticed_and_augmentation_is_not(results, framework):
    assert set(counts(of(results, (framework, "equal")))) == {*range(12), *range(100, 112)}
    assert counts(of(results, (framework, "shared"))) == dict.fromkeys(range(24), 1)


@pytest.mark.parametrize("framework", ["Trainer", "Lightning"])
def test_hosts_with_other_batch_sizes_divide_shared_data_without_overlap(results, framework):
    runs = of(results, (framework, "batches"))
    assert counts(runs) == dict.fromkeys(range(48), 1) and {run.steps for run in runs} == {4}


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_streams_of_unequal_length_end_together_and_no_steady_step_waits(results, framework):
    runs = of(results, (framework, "streams"))
    assert set(counts(runs)) == {*range(38), *range(100, 105)}
    assert len({run.steps for run in runs}) == 1
    for calls in (agent[framework, "calls"] for agent in results):
        assert sum(a != b for a, b in pairwise(calls[:9])) <= 3


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_an_evaluation_counts_each_hosts_examples_once(results, framework):
    numbers = [*range(7), *range(50, 63)]
    for case in ("unequal", "streams")[: 1 + (framework != "Lightning")]:
        for run in of(results, (framework, case)):
            assert run.means[0][1] == pytest.approx([sum(numbers) / 20] * len(run.means[0][1]))
            assert all(sorted(each) == numbers for each in run.evaluated)


def test_the_trainers_labels_and_predictions_stay_on_their_host(results):
    own = [list(range(7))] * 2 + [list(range(50, 63))]
    for (mean, labels, predictions), numbers in zip(of(results, "metrics"), own, strict=True):
        assert labels == predictions == numbers and mean == pytest.approx((21 + 728) / 20)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_host_with_another_rate_or_length_of_run_is_refused(results, framework):
    for agent in results:
        assert agent[framework, "rate"].failed(MismatchError, "0.005", "0.5")
        if framework == "Accelerate":
            assert agent["schedule"].failed(MismatchError, "num_training_steps", "prepared")
        else:
            assert agent[framework, "epochs"].failed(MismatchError, "on ranks [2]")


def test_what_needs_shared_data_is_refused_without_it(results):
    assert all(each["splitting"].failed(ValueError, "split_batches", "[2]") for each in results)


def test_a_host_that_joins_with_more_data_than_an_epoch_holds_gets_through_it():
    holdings = [Holding({"size": size, "fields": []}, size, 2) for size in (8, 8, 10)]
    division = Division(dict(enumerate(holdings)), own=2, founders=2)
    epochs = [[k for k, _ in islice(division.deal(range(10)), 4)] for _ in range(3)]
    assert division.batches == 2 and epochs == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 0, 1]]
