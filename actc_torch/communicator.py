"""The released import path of `ACTCCommunicator` and `Stats`, which are in `engine/`."""

from .engine.communicator import ACTCCommunicator
from .engine.statistics import Stats

__all__ = ["ACTCCommunicator", "Stats"]
