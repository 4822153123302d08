"""Transformers, Lightning and Accelerate reach the loss of their own DDP on fewer bits."""

from dataclasses import replace

import pytest

from tests.harness import attempt, spread
from tests.integrations.runs import launch, of

pytestmark = pytest.mark.quality

FRAMEWORKS = ["Trainer", "Lightning", "Accelerate"]
STEPS = 300  # earlier, the loss depends on when a run happens to leave its first plateau
OURS = {"rounds": {}, "shared model": {"bit_budget": 1}}


def train_all(rank, folder):
    """`Trainer` and Lightning end with the shared model in place, where there is one."""
    from tests.integrations import jobs

    jobs.set_up()
    found = {}
    for name, under in jobs.UNDER.items():
        job = jobs.Job(folder / name, STEPS, dropout=0.0, held_out=None)
        found[name, "DDP"] = attempt(under, replace(job, ours=False))
        for method, options in OURS.items():
            how = {"ends_with": "shared_model"} if name == "Accelerate" and options else {}
            found[name, method] = attempt(under, replace(job, actc=options), **how)
    return found


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(train_all, 2, tmp_path_factory.mktemp("frameworks"))


@pytest.mark.parametrize("method", OURS)
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_it_reaches_ddps_loss_and_all_reduces_no_gradient(results, framework, method):
    ddp, ours = of(results, (framework, "DDP")), of(results, (framework, method))
    assert ddp[0].loss < 2.7 and ours[0].loss < 1.02 * ddp[0].loss
    assert min(agent.bits for agent in ddp) > 31 and max(agent.bits for agent in ours) < 5
    assert spread(agent.weights for agent in ours) == 0
