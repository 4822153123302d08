"""What an agent counts and measures."""

from dataclasses import dataclass
from typing import TypedDict


class Stats(TypedDict):
    """What `stats()` returns."""

    steps: int
    rounds: int
    agents: int  # present now
    regroupings: int
    bytes_sent: int  # in rounds, over all out-edges, envelopes included
    bytes_total: int  # with the starts, averages and other collective calls
    bytes_uncompressed: int  # what sending the parameters after every step would have taken
    compression_ratio: float
    bits_per_parameter: float  # in one message, on one edge
    wait_seconds: float
    codec_seconds: float
    omega: float  # measured on recent messages
    disagreement: float  # |sum_l A[l, k] q_l - q_k| / |w_k|
    calibration: float  # the factor on the step, as a mean over the calibrated tensors
    # The setting in force, and how often the tuner has changed it.
    compressor_bits: float  # for each entry that this agent sends
    local_steps: int
    overlap: bool
    parts: int
    delay: int
    cycle: int  # 0 unless the agents keep a shared model
    retunings: int


@dataclass
class Totals:
    """An agent's running totals of bytes and seconds, which checkpoints hold."""

    sent: int = 0  # bytes
    uncompressed: int = 0
    wait: float = 0.0  # seconds
    codec: float = 0.0
    other: int = 0  # bytes outside rounds, before those that the process group's meter shows


class OmegaEstimate:
    """A moving estimate of omega, which is |Q(x) - x|^2 / |x|^2 over recent messages."""

    def __init__(self, chunks: int) -> None:
        self._keep, self._error, self._energy = 0.95 ** (1 / chunks), 0.0, 0.0

    def add(self, error: float, energy: float) -> None:
        """The two sums of one chunk's message, which are 0 if it was not measured."""
        if energy:
            self._error = self._keep * self._error + error
            self._energy = self._keep * self._energy + energy

    @property
    def omega(self) -> float:
        return self._error / self._energy if self._energy else 0.0
