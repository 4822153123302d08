"""Transformers, Lightning and Accelerate reach the loss of their own DDP on fewer bits."""

import pytest

from tests.harness import attempt, spread
from tests.integrations.runs import launch, of

FRAMEWORKS = ["Trainer", "Lightning", "Accelerate"]
STEPS = 300  # earlier, the loss depends on when a run happens to leave its first plateau


def train_both(rank, folder):
    from tests.integrations import jobs

    jobs.set_up()
    return {
        (name, ours): attempt(under, jobs.Job(folder / name, STEPS, ours, dropout=0.0))
        for name, under in jobs.UNDER.items()
        for ours in (False, True)
    }


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(train_both, 2, tmp_path_factory.mktemp("frameworks"))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_it_reaches_ddps_loss_and_all_reduces_no_gradient(results, framework):
    ddp, ours = of(results, (framework, False)), of(results, (framework, True))
    assert ddp[0].loss < 2.7 and ours[0].loss < 1.02 * ddp[0].loss
    assert min(agent.bits for agent in ddp) > 31 and max(agent.bits for agent in ours) < 5
    assert spread(agent.weights for agent in ours) == 0


def test_the_trainers_log_has_our_statistics(results):
    entry = next(entry for entry in of(results, ("Trainer", True))[0].logs if "loss" in entry)
    assert 8 < entry["actc/compression_ratio"] < 16 and entry["actc/bytes_sent"] > 0
