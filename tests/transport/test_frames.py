"""A frame opens only if it is whole, and is the one expected."""

import numpy as np
import pytest

from actc_torch import MessageError
from actc_torch.transport.frames import Frame, Header, Kind

HEADER = Header(Kind.DATA, chunk=0, sender=2, round=9, first=0, second=0)


def delivered(payload, damage=lambda received: None):
    sent, received = Frame(len(payload)), Frame(len(payload))
    sent.payload.numpy()[:] = payload
    sent.seal(HEADER)
    received.clear()
    received.tensor.copy_(sent.tensor)
    damage(received.payload.numpy())
    return received.open(2, 9, 0)


@pytest.mark.parametrize("size", [1, 4047, 4048, 4049, 30_000])
def test_any_flipped_bit_is_found(size):
    random = np.random.default_rng(size)
    payload = random.integers(0, 256, size, np.uint8)
    assert delivered(payload) == HEADER
    for place in [0, size - 1, *random.integers(size, size=100)]:

        def flip(received, place=place):
            received[place] ^= 1 << place % 8

        with pytest.raises(MessageError, match=r"agent 2 .* checksum"):
            delivered(payload, flip)


@pytest.mark.parametrize("length", [8, 1448, 4096])
def test_swapped_pieces_are_found(length):
    def swap(received):
        pieces = received[4048 : 4048 + 2 * length]
        pieces[:] = np.roll(pieces, length)

    with pytest.raises(MessageError, match="checksum"):
        delivered(np.random.default_rng(0).integers(0, 256, 30_000, np.uint8), swap)
