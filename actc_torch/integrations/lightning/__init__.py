"""ACTC under PyTorch Lightning. Start with `strategy.py`."""

import sys
from types import ModuleType

from ..private_names import load_framework

# Lightning comes under two names, whose classes do not mix.
_NAME = "lightning.pytorch"
_IS_STANDALONE = "pytorch_lightning" in sys.modules and _NAME not in sys.modules
pl: ModuleType = load_framework(
    "pytorch_lightning" if _IS_STANDALONE else _NAME, "lightning", _NAME
)

from .strategy import ACTCStrategy as ACTCStrategy  # noqa: E402
