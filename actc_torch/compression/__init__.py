"""Unbiased, bit-packed compressors."""

from .base import Compressor
from .spec import CompressorSpec, make_compressor, per_agent

__all__ = ["Compressor", "CompressorSpec", "make_compressor", "per_agent"]
