"""Decentralized PyTorch training for slow links: adapt, compress, then combine."""

from ._utils import interrupts  # noqa: F401  (before torch)

# isort: split
from . import theory
from ._utils import signals
from .compression import Compressor, make_compressor
from .engine.communicator import ACTCCommunicator
from .errors import (
    ACTCError,
    CheckpointError,
    GraphSplitError,
    MembershipError,
    MessageError,
    MismatchError,
    NonFiniteError,
    PeerError,
)
from .optim.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from .optim.optimizer import ACTCOptimizer, averaged
from .optim.sampler import BalancedBatchSampler
from .optim.wrapping import wrap
from .topology import Topology
from .training.loading import load_run
from .transport import addresses

__version__ = "0.1.0"

# A script may start torch.distributed, or its loaders, before it builds an optimizer. Both of these
# act only in a process that a launcher has started.
addresses.steer_gloo_under_torchrun()
signals.shield_loader_workers()

__all__ = [
    "ACTCCommunicator",
    "ACTCError",
    "ACTCOptimizer",
    "BalancedBatchSampler",
    "Checkpoint",
    "CheckpointError",
    "Compressor",
    "GraphSplitError",
    "MembershipError",
    "MessageError",
    "MismatchError",
    "NonFiniteError",
    "PeerError",
    "Topology",
    "averaged",
    "load_checkpoint",
    "load_run",
    "make_compressor",
    "save_checkpoint",
    "theory",
    "wrap",
]
