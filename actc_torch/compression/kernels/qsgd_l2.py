"""A Numba kernel that applies the `qsgd-l2` quantizer to many short vectors, for the simulator."""

import numpy as np

from ..base import FLOAT32_MAX
from .primitives import Array, f32, kernel, random_word, scramble, u32


@kernel
def roundtrip_rows(rows: Array, seeds: Array, levels: int) -> Array:
    decoded = np.zeros(rows.shape, np.float64)
    for row in range(len(rows)):
        x, out, key = rows[row], decoded[row], scramble(u32(seeds[row]))
        energy = 0.0
        for j in range(len(x)):
            energy += np.float64(x[j]) * np.float64(x[j])
        norm = np.float64(f32(min(np.sqrt(energy), FLOAT32_MAX)))
        if norm == 0:
            continue
        for j in range(len(x)):
            draw = (np.float64(random_word(key, j)) + 0.5) * 2.0**-32
            index = np.floor(abs(np.float64(x[j])) / norm * levels + draw)
            out[j] = f32((-index if x[j] < 0 else index) / levels * norm)
    return decoded
