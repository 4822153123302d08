"""ACTC under Hugging Face Transformers and TRL. Start with `trainer.py`."""

from ..private_names import load_framework

load_framework("transformers", "transformers")

from .trainer import ACTCTrainer as ACTCTrainer  # noqa: E402
