"""Imported once by the fork server, so that a new agent starts in milliseconds."""

import gc
import os

import matplotlib.figure  # noqa: F401
import torch
import torch.utils.tensorboard

from actc_torch import make_compressor
from actc_torch.compression import compact_eden
from actc_torch.gossip.backends.numba.warm_up import compile_kernels

torch.set_num_threads(1)
# A child rebuilds torch's thread pool on first use, and aborts if two threads get there at once.
os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
torch.optim.SGD([torch.zeros(1)]).step()  # the first step imports much of torch
compile_kernels([make_compressor("qsgd:4")], may_stagger=True)
compact_eden.compile_kernel()
gc.freeze()  # or a child would copy every page of these objects, just by looking at them
