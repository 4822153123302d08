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
import torch.distributed.checkpoint.state_dict
import torch.distributed.optim

import actc_torch
import experiments.warm_start  # noqa: F401
import tests.elastic  # noqa: F401
from actc_torch.gossip.corrections import moments, tracking
from actc_torch.inner import traits

# These import a framework or Triton, or run a command.
_LEFT_OUT = ("integrations", "training", "triton", "cli", "__main__")
_COMMON = (torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW)


def _import_below(package):
    for _, name, is_package in pkgutil.iter_modules(package.__path__):
        if name not in _LEFT_OUT:
            module = importlib.import_module(f"{package.__name__}.{name}")
            if is_package:
                _import_below(module)


def _remembering(probe_traits):
    """Each `wrap` would probe the same few optimizers, for as long as 20 steps take."""
    known = {}
    unread = {"params", "param_names", "lr", "initial_lr", "weight_decay"}

    def remembered(probe):
        optimizer = probe._optimizer
        if type(optimizer) not in _COMMON:
            return probe_traits(probe)
        keys = {}
        for group in optimizer.param_groups:
            settings = repr([item for item in group.items() if item[0] not in unread])
            for p in group["params"]:
                keys[id(p)] = type(optimizer), *vars(optimizer), settings, p.dim(), p.device
        if not known.keys() >= set(keys.values()):
            known.update({keys[tensor]: found for tensor, found in probe_traits(probe).items()})
        return {tensor: known[key] for tensor, key in keys.items()}

    return remembered


_import_below(actc_torch)
traits._Probe.traits = _remembering(traits._Probe.traits)
for kind in _COMMON:
    traits.find_traits(kind(torch.nn.Linear(1, 1).parameters()))
moments.compile_codec()
tracking.compile_codec()
# For each new process group, torch reads the metadata of every installed package.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
importlib.metadata.entry_points(group="torch.distributed.backends")
for finalizer in weakref.finalize._registry:  # or each exit would unregister torch's operators
    finalizer.atexit = False
gc.freeze()
