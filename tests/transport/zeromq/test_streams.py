"""A stream delivers every message once and in order, over a wire that loses and reorders."""

import random

import pytest

from actc_torch.transport.zeromq import packets, streams
from actc_torch.transport.zeromq.packets import BULK, ROUTING, Kind
from actc_torch.transport.zeromq.streams import HEADER_BYTES, NUMBERING, Stream


class Wire:
    def __init__(self):
        self.queues, self.received, self.pieces_sent = ([], []), [b""], 0
        self.sender, self.receiver = self.ends = [
            Stream(
                lambda lane, packet, k=k: self.queues[1 - k].append(packet),
                b"a" * 8,
                b"b" * 8,
                b"n" * 8,
                BULK,
            )
            for k in (0, 1)
        ]
        self.receiver.on_piece = self._take

    def _take(self, piece, is_last):
        self.received[-1:] = [self.received[-1] + piece, *[b""] * is_last]

    def deliver(self, end, place=0):
        packet = memoryview(self.queues[end].pop(place))
        self.pieces_sent += packet[0] in (Kind.PIECE, Kind.LAST_PIECE)
        number = NUMBERING.unpack_from(packet, ROUTING.size)[1]
        self.ends[end].receive(packet[0], number, packet[HEADER_BYTES:])

    def settle(self):
        while any(self.queues):
            self.deliver(bool(self.queues[1]))


@pytest.fixture(autouse=True)
def small_packets(monkeypatch):
    monkeypatch.setattr(packets, "PIECE", 100)
    monkeypatch.setattr(streams, "WINDOW", 16 * 2**12)


@pytest.mark.parametrize("seed", range(20))
def test_no_loss_or_reordering_changes_what_arrives(seed):
    generator, wire = random.Random(seed), Wire()
    messages = [generator.randbytes(generator.choice([0, 1, 100, 101, 2500])) for _ in range(30)]
    for message in messages:
        wire.sender.send(b"", message)
    for _ in range(200_000):
        end, chance = generator.randrange(2), generator.random()
        if wire.sender.is_delivered:
            break
        if chance < 0.02:
            wire.sender.poll()
        elif wire.queues[end] and chance < 0.03:
            wire.queues[end].clear()  # a link breaks
        elif wire.queues[end]:
            wire.deliver(end, generator.randrange(len(wire.queues[end])) * (chance < 0.05))
    assert wire.received[:-1] == messages


def test_a_slow_wire_carries_each_packet_once_however_often_it_is_polled():
    wire = Wire()
    wire.sender.send(b"", bytes(10_000))
    while not wire.sender.is_delivered:
        wire.sender.poll()
        for end in (0, 1, 1):
            if wire.queues[end]:
                wire.deliver(end)
    assert wire.pieces_sent == 100


def test_a_full_receiver_stops_the_sender_at_the_window():
    wire = Wire()
    wire.receiver.is_full, message = True, wire.sender.send(b"", bytes(10_000))
    for _ in range(3):
        wire.sender.poll()
        wire.settle()
    assert wire.pieces_sent == 16 and not message.is_taken
    wire.receiver.is_full = False
    wire.receiver.acknowledge()
    wire.settle()
    assert message.is_taken and wire.received[0] == bytes(10_000)
