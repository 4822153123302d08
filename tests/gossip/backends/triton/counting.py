"""What a round asks of a GPU, counted in Triton's interpreter. It needs no GPU, and times nothing.

Agent 0 stands in for the GPU. Each kernel runs once, on one tile, and that count is scaled up.
"""

import os
from collections import Counter

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import actc_torch as actc
from actc_torch.compression.geometry import TILE
from actc_torch.gossip.backends.staging import Staging

AGENTS, TENSORS = 4, 200
COMPRESSORS = "qsgd:4", "eden:1"


class Tally(TorchDispatchMode):
    """torch's own operations on floats count too: on a GPU each would be a launch."""

    def __init__(self):
        super().__init__()
        self.counts, self.per_entry, self.touched = Counter(), {}, 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        tensors = [each for each in tree_leaves((args, result)) if isinstance(each, torch.Tensor)]
        if not operation.is_view and any(each.is_floating_point() for each in tensors):
            self.counts.update(kernels=1, bytes=sum(each.nbytes for each in tensors))
            self.counts["waits"] += isinstance(result, bool | int | float)
        return result

    def install(self):
        from triton.runtime.interpreter import InterpreterBuilder

        from actc_torch.gossip.backends.triton import backend

        tally, programs, launch = self, backend._programs, backend.TritonBackend._launch

        def count_access(name, mask_at):
            real = getattr(InterpreterBuilder, name)

            def access(builder, pointers, *more):
                mask = np.broadcast_to(more[mask_at].data, pointers.data.shape)
                width = pointers.get_element_ty().primitive_bitwidth // 8
                tally.touched += width * len(np.unique(pointers.data[mask.astype(bool)]))
                return real(builder, pointers, *more)

            setattr(InterpreterBuilder, name, access)

        def count_copy(name, size_of):
            real = getattr(Staging, name)

            def copy(staging, data):
                tally.counts.update(copies=1, bytes=size_of(data))
                return real(staging, data)

            setattr(Staging, name, copy)

        def launch_on_one_tile(runner, kernel, chunk, *arguments):
            if kernel.__name__.startswith("compress"):  # what is not written must still decode
                arguments[10].zero_()
            if kernel not in tally.per_entry:
                tally.touched = 0
                backend._programs = lambda kernel, size: programs(kernel, min(size, TILE))
                launch(runner, kernel, chunk, *arguments)
                backend._programs = programs
                tally.per_entry[kernel] = tally.touched / min(chunk.size, TILE)
            tally.counts.update(kernels=1, bytes=tally.per_entry[kernel] * chunk.size)

        class LateEvent(torch.cpu.Event):
            """The device does nothing until the host waits for it."""

            recorded = done = 0

            def record(self, stream=None):
                self.number = LateEvent.recorded = LateEvent.recorded + 1

            def query(self):
                return self.number <= LateEvent.done

            def synchronize(self):
                tally.counts["waits"] += 1
                LateEvent.done = max(LateEvent.done, self.number)

        count_access("create_masked_load", 0)
        count_access("create_masked_store", 1)
        count_copy("download", len)
        count_copy("upload", lambda parts: sum(map(len, parts)))
        backend.TritonBackend._launch, torch.cpu.Event = launch_on_one_tile, LateEvent


def agent(rank, entries):
    tally, results = Tally(), {}
    if rank == 0:
        os.environ.update(TRITON_INTERPRET="1", ACTC_TRITON="cpu")
    for name in COMPRESSORS:
        tensors = [torch.ones(entries // TENSORS) for _ in range(TENSORS)]
        communicator = actc.ACTCCommunicator(tensors, "complete", compressor=name)
        if rank == 0 and not results:  # the kernels have passed their check by now
            tally.install()
        for _ in range(5):  # until each part has had its turn
            communicator.step()
        tally.counts.clear()
        tally.per_entry.clear()
        with tally:
            communicator.step()
        results[name] = dict(tally.counts, bytes=tally.counts["bytes"] / (4 * entries))
        communicator.close()
    return results
