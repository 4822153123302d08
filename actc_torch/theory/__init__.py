"""Stability and prediction."""

from .stability import auto_zeta, loop_gain, max_zeta

__all__ = ["auto_zeta", "loop_gain", "max_zeta"]
