"""Adapters that put ACTC in the place of DDP in Accelerate, Lightning and Transformers.

    from actc_torch.integrations import ACTCAccelerator, ACTCStrategy, ACTCTrainer

Each framework has a folder of its name, which is imported only when it is used. The modules beside
those folders serve all three. `private_names.py` lists the frameworks' internals that they rely on.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .accelerate import ACTCAccelerator
    from .lightning import ACTCStrategy
    from .transformers import ACTCTrainer

__all__ = ["ACTCAccelerator", "ACTCStrategy", "ACTCTrainer"]

_MODULES = dict(zip(__all__, ["accelerate", "lightning", "transformers"], strict=True))


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
