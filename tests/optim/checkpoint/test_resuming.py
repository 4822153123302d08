"""A run resumes exactly, or by a resync where the network has changed."""

import shutil

import pytest
import torch

import actc_torch as actc
from tests.harness import launch, spread
from tests.optim.checkpoint.jobs import own, resume, save_some

VARIANTS = [
    {},
    {"compressor": "eden:1"},
    {"local_steps": 3},
    {"overlap": True},
    {"error_feedback": True},
    {"compressor": "eden:2", "local_steps": 3, "overlap": True, "error_feedback": True},
]
CORRECTED = [
    {"auto": True},
    {"auto": True, "local_steps": 3, "overlap": True},
    {"auto": True, "topology": "star", "feedback_form": "residual", "overlap": True},
    {"auto": True, "lion": True, "local_steps": 2},
]


def each_variant(rank, function, folder, variants):
    every = enumerate(variants)
    return [function(rank, folder / str(k), options) for k, options in every]


@pytest.mark.parametrize(
    ("folder", "variants"),
    [("shared", VARIANTS + CORRECTED), ("disk-{rank}", [VARIANTS[-1], CORRECTED[1]])],
    ids=["shared", "a disk each"],
)
def test_resuming_is_bit_identical_to_an_unbroken_run(tmp_path, folder, variants):
    unbroken = launch(each_variant, 3, save_some, tmp_path / folder, variants)
    resumed = launch(each_variant, 3, resume, tmp_path / folder, variants)
    for expected_ends, results in zip(unbroken, resumed, strict=True):
        for expected, (found, end, notes, _) in zip(expected_ends, results, strict=True):
            assert (found, notes) == (actc.Checkpoint(7, {"at": 7}, True), [])
            assert torch.equal(expected, end)
    kept = sorted(path.name for path in own(tmp_path / folder / "0", 1).iterdir())
    assert kept == ["step-000000005", "step-000000007"]


@pytest.mark.parametrize(
    ("agents", "options"),
    [(1, {}), (2, {}), (5, {}), (3, {"topology": "complete"}), (3, {"compressor": "eden:2"})],
)
def test_another_count_graph_or_compressor_resumes_by_a_resync(saved, folder, agents, options):
    results = launch(resume, agents, folder, options, True)
    assert [found.step for found, *_ in results] == [7] * agents
    assert spread([settled for *_, settled in results]) < 1e-5
    assert (results[-1][1] - saved[1][0])[:48].abs().max() < 0.02  # near the unbroken run


def test_ranks_may_move_between_hosts_and_a_new_host_has_nothing(saved, tmp_path):
    for host, rank in enumerate([2, 0, 1]):
        ignore = shutil.ignore_patterns(f"agent-[!{rank}].ckpt")
        shutil.copytree(saved[0], tmp_path / f"disk-{host}", ignore=ignore)
    for found, _, notes, _ in launch(resume, 4, tmp_path / "disk-{rank}"):
        assert (found.step, found.whole) == (7, False) and "another rank's file" in notes[0]
