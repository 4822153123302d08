"""What the host cannot spare is mapped from files, and behaves as any other buffer."""

import os
from pathlib import Path

import pytest
import torch

import actc_torch as actc
from actc_torch._utils import buffer_pool, memory, quota
from tests.needs import needs_linux

pytestmark = needs_linux

CPU, COPY = torch.device("cpu"), 2**28  # bytes. No page of it is touched.


class Layout:
    pass


def is_in_a_file(tensor):
    for line in Path("/proc/self/maps").read_text().splitlines():
        start, stop = (int(each, 16) for each in line.split()[0].split("-"))
        if start <= tensor.data_ptr() < stop:
            return "/actc/" in line
    raise LookupError


@pytest.fixture
def claim(monkeypatch, tmp_path):
    fresh, models = quota.Quota(), []
    buffer_pool.release_idle()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for module in (memory, buffer_pool):
        monkeypatch.setattr(module, "quota", fresh)

    def claim(free, is_on_host=False):
        monkeypatch.setattr(quota, "_free_for_this_agent", lambda: free * COPY)
        tensors = [torch.empty(COPY // 4, device="cpu" if is_on_host else "meta")]
        for _ in range(2):  # a resume makes another layout of the same parameters
            models.append(Layout())
            fresh.claim(models[-1], tensors)
        return models

    return claim


def copies(share):
    return memory.zeros(int(share * COPY), torch.uint8, CPU)


@pytest.mark.parametrize(
    ("free", "is_on_host", "mapped"),
    [(20, True, [0, 0, 0]), (5, False, [0, 0, 1]), (3.7, False, [1, 0, 1]), (5, True, [1, 1, 1])],
)
def test_a_disk_is_written_only_for_what_does_not_fit(claim, free, is_on_host, mapped):
    claim(free, is_on_host)
    shared, residual, evaluated = map(copies, (1, 0.5, 1))
    assert [*map(is_in_a_file, (shared, residual, evaluated))] == mapped


def test_temporaries_beyond_the_quota_go_to_files_that_hold_no_descriptor(claim):
    claim(free=0)
    before = len([*Path("/proc/self/fd").iterdir()])
    parts = [buffer_pool.empty(COPY // 16, torch.float32) for _ in range(10)]  # a quarter each
    assert [*map(is_in_a_file, parts)] == [False] * 5 + [True] * 5
    assert len([*Path("/proc/self/fd").iterdir()]) == before
    assert parts[-1][-3:].add_(2).tolist() == [2, 2, 2]
    del parts[:5]  # and their room serves a buffer of another size
    assert not is_in_a_file(buffer_pool.empty(COPY, torch.uint8))


def test_the_limit_goes_with_the_model(claim):
    claim(free=0).clear()
    assert not is_in_a_file(copies(1))


def test_a_full_disk_leaves_a_buffer_in_memory(claim, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    claim(free=0)
    monkeypatch.setattr(os, "posix_fallocate", refuse)
    assert not is_in_a_file(copies(1)) and not is_in_a_file(
        buffer_pool.empty(2 * COPY, torch.uint8)
    )


def test_the_variable_replaces_the_free_memory(claim, monkeypatch):
    monkeypatch.setenv(quota.VARIABLE, "2")
    claim(free=100)
    assert is_in_a_file(copies(1))


@pytest.mark.parametrize("text", ["1", "nan", "8GB"])
def test_a_bad_variable_is_explained_before_a_shared_model_needs_it(monkeypatch, text):
    monkeypatch.setenv(quota.VARIABLE, text)
    model = torch.nn.Linear(1, 1)
    with pytest.raises(ValueError, match=f"ACTC_HOST_COPIES is '{text}'.*Set it to 2 or more"):
        actc.wrap(torch.optim.SGD(model.parameters()), model)
