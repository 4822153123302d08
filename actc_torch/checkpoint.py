"""The released import path of the checkpoint functions, which are in `optim/checkpoint/`."""

from .optim.checkpoint import (
    FORMAT_VERSION,
    Checkpoint,
    has_checkpoints,
    load_checkpoint,
    save_checkpoint,
)

__all__ = ["FORMAT_VERSION", "Checkpoint", "has_checkpoints", "load_checkpoint", "save_checkpoint"]
