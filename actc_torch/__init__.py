"""Decentralized PyTorch training for slow links: adapt, compress, then combine."""

from ._utils import interrupts  # noqa: F401  (before torch)

# isort: split
from . import theory
from ._utils import signals
from ._version import __version__ as __version__
from .compression import Compressor, make_compressor
from .errors import (
    ACTCError,
    CheckpointError,
    FaultyAgentError,
    GraphSplitError,
    MembershipError,
    MessageError,
    MismatchError,
    NonFiniteError,
    PeerError,
)
from .optim.agent.communicator import ACTCCommunicator
from .optim.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from .optim.ddp import DistributedDataParallel
from .optim.optimizer import ACTCOptimizer, averaged
from .optim.sampler import BalancedBatchSampler
from .optim.wrapping import wrap
from .topology import Topology
from .training.exporting import load_run
from .transport.gloo import environment as _gloo_environment
from .transport.zeromq import redirection as _redirection

# A script may start torch.distributed, or its loaders, before it builds an optimizer. All of these
# act only in a process that a launcher has started.
_gloo_environment.choose_interface_under_torchrun()
_redirection.install()
signals.shield_loader_workers()

__all__ = [
    "ACTCCommunicator",
    "ACTCError",
    "ACTCOptimizer",
    "BalancedBatchSampler",
    "Checkpoint",
    "CheckpointError",
    "Compressor",
    "DistributedDataParallel",
    "FaultyAgentError",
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
