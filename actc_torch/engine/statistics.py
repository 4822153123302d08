"""What an agent counts and measures."""

from dataclasses import dataclass
from typing import TypedDict


class Stats(TypedDict):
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
    retunings: int


@dataclass
class Totals:
    sent: int = 0  # bytes
    uncompressed: int = 0
    wait: float = 0.0  # seconds
    codec: float = 0.0
    other: int = 0  # bytes outside rounds, before those that the mesh's meter shows
