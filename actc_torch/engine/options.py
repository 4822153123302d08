"""The options of a run, checked before anything is sent."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

from ..compression import CompressorSpec
from ..topology import TopologySpec

Zeta = float | Literal["auto"]

_CHOICES = {
    "objective": ("perron", "uniform"),
    "init": ("broadcast", "local"),
    "on_failure": ("raise", "continue"),
    "overlap": (False, True),
    "error_feedback": (False, True),
}


@dataclass(frozen=True)
class Options:
    topology: TopologySpec
    compressor: CompressorSpec
    zeta: Zeta
    local_steps: int
    overlap: bool
    error_feedback: bool
    objective: str
    init: str
    seed: int
    timeout: float
    on_failure: str

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise ValueError(f"{name} must be {choices[0]!r} or {choices[1]!r}, not {value!r}.")
        if self.zeta != "auto" and not (isinstance(self.zeta, Real) and 0 < float(self.zeta) <= 1):
            raise ValueError(f'zeta must be "auto" or a number in (0, 1], not {self.zeta!r}.')
        if not isinstance(self.local_steps, Integral) or self.local_steps < 1:
            raise ValueError(f"local_steps must be a whole number >= 1, not {self.local_steps!r}.")
        if not isinstance(self.seed, Integral):
            raise ValueError(f"seed must be a whole number, not {self.seed!r}.")
        if not isinstance(self.timeout, Real) or not 0 < self.timeout < math.inf:
            raise ValueError(f"timeout must be a positive number of seconds, not {self.timeout!r}.")
        for name in ("local_steps", "seed"):  # NumPy's integers do not go into JSON
            object.__setattr__(self, name, int(getattr(self, name)))
