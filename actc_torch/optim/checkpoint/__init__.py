"""Consistent per-agent checkpoints, in a folder that may be shared or on each agent's own disk."""

from .contents import FORMAT_VERSION
from .folder import has_checkpoints
from .loading import Checkpoint, load_checkpoint
from .saving import save_checkpoint

__all__ = ["FORMAT_VERSION", "Checkpoint", "has_checkpoints", "load_checkpoint", "save_checkpoint"]
