"""Imported once by the tests' fork server, so that no agent pays for these imports and kernels."""

import gc

import pytest  # noqa: F401
import tensorboard.backend.event_processing.event_accumulator  # noqa: F401
import torch.distributed.checkpoint.state_dict  # noqa: F401

import experiments.warm_start  # noqa: F401
from actc_torch.gossip.corrections import moments, tracking

moments.compile_codec()
tracking.compile_codec()
gc.freeze()
