"""Our threads on CUDA, against a stand-in with a device and a capture mode for each thread."""

import contextlib
import ctypes
import threading
from types import SimpleNamespace

import pytest
import torch

from actc_torch._utils import cuda_threads, host_copies
from actc_torch._utils.background import Background

GPU = torch.device("cuda", 3)


class Cuda(threading.local):
    """As in torch's sources, selecting a stream selects its device, and that opens a context."""

    index = mode = 0
    opened = set()  # noqa: RUF012

    def set_device(self, device):
        self.index = device.index
        self.opened.add(self.index)

    @contextlib.contextmanager
    def device(self, device):
        before = self.index
        self.set_device(device)
        yield
        self.index = before

    def current_stream(self, device=None):
        return SimpleNamespace(device=device or torch.device("cuda", self.index))

    def set_stream(self, stream):
        self.set_device(stream.device)

    def exchange(self, pointer):
        self.mode = pointer._obj.value


@pytest.fixture
def cuda(monkeypatch):
    (fake := Cuda()).opened.clear()
    for name in ("set_device", "device", "current_stream", "set_stream"):
        monkeypatch.setattr(torch.cuda, name, getattr(fake, name))
    monkeypatch.setattr(torch.cuda, "_get_device_index", lambda *_: fake.index)
    monkeypatch.setattr(host_copies, "_side_stream", fake.current_stream)
    driver = SimpleNamespace(cuThreadExchangeStreamCaptureMode=fake.exchange)
    monkeypatch.setattr(ctypes, "CDLL", lambda name: driver)
    return fake


def in_the_background(function):
    def work():
        yield True
        return function()

    with contextlib.closing(Background("test", GPU)) as background:
        return background.start(work()).result()


def test_the_background_thread_is_on_its_gpu_and_exempt_from_the_loops_capture(cuda):
    assert in_the_background(lambda: (cuda.index, cuda.mode)) == (3, 2)
    assert cuda.opened == {3} and (cuda.index, cuda.mode) == (0, 0)


def test_a_side_stream_opens_no_context_on_gpu_0_in_a_loop_that_never_set_its_device(cuda):
    with host_copies.on_side_stream(GPU):
        assert cuda.index == 3
    assert cuda.opened == {3} and cuda.index == 0
    with torch.cuda.stream(cuda.current_stream(GPU)):  # torch's own form has the fault
        pass
    assert cuda.opened == {0, 3}


def test_a_thread_works_without_the_drivers_library(cuda, monkeypatch):
    def missing():
        raise OSError("no such library")

    monkeypatch.setattr(cuda_threads, "_exchange_capture_mode", missing)
    cuda_threads.prepare_thread(GPU)
    assert cuda.index == 3
