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
#: For some examples: the option without which they fail, on how many agents, and in which block.
NEEDED = {
    "LateCodebook": ("broadcast_buffers", 2, "averaged"),  # each agent's own codes suit that agent
    "TaskHead": ("scale_by_usage", 4, "shared_model"),
    "SparseTable": ("scale_by_usage", 2, "shared_model"),
    "UnequalCounts": ("clip_jointly", 2, "shared_model"),
}


def run_all(rank, name):
    dist.init_process_group("gloo")
    methods = {"DDP": None} | RECURSIONS
    if name in NEEDED and dist.get_world_size() == NEEDED[name][1]:
        methods["without"] = RECURSIONS["rounds"] | {NEEDED[name][0]: False}
    return {method: attempt(run, EXAMPLES[name], rank, given) for method, given in methods.items()}


@functools.cache
def results(agents, name):
    return launch(run_all, agents, name)


@pytest.mark.parametrize("recursion", RECURSIONS)
@pytest.mark.parametrize(("agents", "name"), CASES)
def test_it_ends_within_two_percent_of_ddps_loss_or_a_point_of_accuracy(agents, name, recursion):
    for found in results(agents, name):
        ours, ddps = found[recursion].quiet_value, found["DDP"].value
        if name == "LocalHead":  # an accuracy in per cent
            assert min(ours.values()) >= ddps - 1 > 95, ours
        else:
            assert max(ours.values()) <= 1.02 * ddps, ours


@pytest.mark.parametrize("name", NEEDED)
def test_the_example_needs_its_correction(name):
    _, agents, block = NEEDED[name]
    found = results(agents, name)[0]
    assert found["without"].value[block] > 1.02 * found["DDP"].value
