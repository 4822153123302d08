"""Imported once by the tests' fork server, so that no agent pays for these imports and kernels."""

import encodings.idna  # noqa: F401
import functools
import gc
import importlib.metadata
import pkgutil
import weakref

import pytest  # noqa: F401
import scipy.sparse.csgraph  # noqa: F401
import tensorboard.backend.event_processing.event_accumulator  # noqa: F401
import torch.distributed.checkpoint.state_dict  # noqa: F401

import actc_torch
import experiments.warm_start  # noqa: F401
import tests.elastic  # noqa: F401
from actc_torch.gossip.corrections import moments, tracking

# These import a framework or Triton, or run a command.
_LEFT_OUT = ("integrations", "training", "triton", "cli", "__main__")


def _import_below(package):
    for _, name, is_package in pkgutil.iter_modules(package.__path__):
        if name not in _LEFT_OUT:
            module = importlib.import_module(f"{package.__name__}.{name}")
            if is_package:
                _import_below(module)


_import_below(actc_torch)
moments.compile_codec()
tracking.compile_codec()
# For each new process group, torch reads the metadata of every installed package.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
importlib.metadata.entry_points(group="torch.distributed.backends")
for finalizer in weakref.finalize._registry:  # or each exit would unregister torch's operators
    finalizer.atexit = False
gc.freeze()
