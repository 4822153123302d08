"""Finding the wrappers of a model, without processes."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import torch.distributed as dist
from torch import nn

from actc_torch.cluster.node import wrappers


class Wrapper(nn.Module):
    pass


class Derived(Wrapper):
    pass


def test_the_search_finds_every_instance_and_breaks_no_other_thread(monkeypatch):
    """CPython cannot finish a tuple to which another thread holds a reference."""
    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    made, is_done = [Wrapper(), Derived()], threading.Event()

    def build_tuples():
        while not is_done.is_set():
            tuple(time.sleep(0) for _ in range(3))

    with ThreadPoolExecutor(1) as pool:
        building = pool.submit(build_tuples)
        try:
            found = [wrappers._instances(Wrapper) for _ in range(3)]
        finally:
            is_done.set()
    assert building.exception() is None
    assert all(set(each) == set(made) for each in found)
