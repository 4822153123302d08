"""The `none` compressor, which sends values uncompressed."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from . import geometry
from .base import Compressor
from .packing import as_bytes, from_bytes
from .tiled import TiledCompressor, all_finite


class Identity(TiledCompressor):
    """A compressor that sends every value exactly: as float64 for float64 state, else float32."""

    kind = geometry.RAW

    def __init__(self, dtype: torch.dtype = torch.float32, fused: bool = True) -> None:
        super().__init__(8 * dtype.itemsize, fused and dtype == torch.float32)
        self.dtype = dtype

    @property
    def spec(self) -> str:
        return "none"

    def for_dtype(self, dtype: torch.dtype) -> Compressor:
        return Identity(dtype) if dtype == torch.float64 else self

    def nbytes(self, n: int) -> int:
        return n * self.dtype.itemsize

    def omega(self, n: int) -> float:
        return 0.0

    def encode_reference(self, x: Tensor, seed: int) -> Tensor:
        return as_bytes(x)

    def decode_reference(self, payload: Tensor, n: int, seed: int) -> Tensor:
        return from_bytes(payload, self.dtype)

    def is_well_formed(self, payload: Tensor, n: int) -> bool:
        return all_finite(payload, np.float64 if self.dtype == torch.float64 else np.float32)

    def roundtrip_rows(self, rows: NDArray[np.float64], seeds: NDArray[np.int64]) -> np.ndarray:
        return rows.copy()
