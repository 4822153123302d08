"""Loops that rely on DDP's guarantees end where they do under DDP, under both recursions."""

import functools

import pytest
import torch.distributed as dist

from tests.harness import attempt, launch
from tests.loops.examples import EXAMPLES, RECURSIONS, run

pytestmark = pytest.mark.quality

# Further examples of the same kinds, which two agents show as well as four.
ON_TWO_ONLY = ("LateCodebook", "ClippedSGD", "Clamps", "PrunesOnce", "Rescales")
CASES = [(n, name) for n in (2, 4) for name in EXAMPLES if n == 2 or name not in ON_TWO_ONLY]
#: For some examples, the option without which they fail, and on how many agents that is shown.
NEEDED = {
    "LateCodebook": ("broadcast_buffers", 2),
    "TaskHead": ("scale_by_usage", 4),
    "SparseTable": ("scale_by_usage", 2),
    "UnequalCounts": ("clip_jointly", 2),
}


def run_all(rank):
    dist.init_process_group("gloo")
    agents, found = dist.get_world_size(), {}
    for name in (name for n, name in CASES if n == agents):
        for method, options in ({"DDP": None} | RECURSIONS).items():
            found[name, method] = attempt(run, EXAMPLES[name], rank, options)
        if name in NEEDED and agents == NEEDED[name][1]:
            options = RECURSIONS["rounds"] | {NEEDED[name][0]: False}
            found[name, "without"] = attempt(run, EXAMPLES[name], rank, options)
    return found


@functools.cache
def results(agents):
    """Each launch has a test's time limit to itself."""
    return launch(run_all, agents)


@pytest.mark.parametrize("recursion", RECURSIONS)
@pytest.mark.parametrize(("agents", "name"), CASES)
def test_it_ends_within_two_percent_of_ddps_loss_or_a_point_of_accuracy(agents, name, recursion):
    for found in results(agents):
        ours, ddps = found[name, recursion].quiet_value, found[name, "DDP"].value
        if name == "LocalHead":  # an accuracy in per cent
            assert ours >= ddps - 1 > 95
        else:
            assert ours <= 1.02 * ddps


@pytest.mark.parametrize("name", NEEDED)
def test_the_example_needs_its_correction(name):
    found = results(NEEDED[name][1])[0]
    assert found[name, "without"].value > 1.02 * found[name, "DDP"].value
