"""What the agents say to each other under the shared model, and its form on the wire.

A *term* is a time in which the members and the owners stay the same. Every message names its term,
and one of an older term is refused.
"""

from typing import NamedTuple

import msgpack

#: Agents compare it before they start.
PROTOCOL = 1
#: In place of a version or a checksum.
UNKNOWN = -1


class Marks(NamedTuple):
    """The pieces of a fragment that the outer step leaves out. Each mask has a bit for a piece."""

    resting: bytes = b""  # no step has moved them
    edited: bytes = b""  # the loop has written to them
    values: bytes = b""  # of the edited ones, exactly


class Report(NamedTuple):
    """An agent's change to a fragment, for the owner."""

    term: int
    fragment: int  # its index
    base: int  # the version from which the change is measured
    seed: int
    payload: bytes
    side: bytes  # its weight decay, and a slice of its second moment's means
    marks: Marks
    note: tuple[int, ...]  # for all agents. The protocol only passes it on.


class Move(NamedTuple):
    """The owner's step to the next version, for all. It includes a report of every member."""

    term: int
    fragment: int
    version: int
    checksum: int  # of the values that it leads to
    seed: int
    payload: bytes
    marks: Marks
    notes: tuple[tuple[int, ...], ...]


class Position(NamedTuple):
    """The highest version that an agent holds of each fragment."""

    term: int
    cut: str  # names the fragments
    versions: tuple[int, ...]


class Ask(NamedTuple):
    """A request for what follows a copy, or without a checksum for the values of that version."""

    term: int
    fragment: int
    version: int
    checksum: int


class Answer(NamedTuple):
    """The way to a version, by moves or by values. A peer whose copy is damaged names none."""

    term: int
    fragment: int
    base: int  # the checksum of the `Ask`
    version: int = UNKNOWN
    checksum: int = UNKNOWN
    moves: tuple[Move, ...] = ()  # beside values, only the last
    values: bytes = b""


Message = Report | Move | Position | Ask | Answer
#: Messages that are to be sent, each behind its receiver.
Mail = list[tuple[int, Message]]

_KINDS = Report, Move, Position, Ask, Answer


def pack(*messages: Message) -> bytes:
    return msgpack.packb([(_KINDS.index(type(message)), *message) for message in messages])


def unpack(data: bytes | bytearray) -> list[Message]:
    """Raises ValueError if it is not what `pack` made."""
    try:
        listed = msgpack.unpackb(data, use_list=False)
        return [_typed(_KINDS[kind](*fields)) for kind, *fields in listed]
    except (TypeError, IndexError) as error:
        raise ValueError(error) from None


def _typed(message: Message) -> Message:
    if isinstance(message, Answer):
        moves = (Move(*move) for move in message.moves)
        return message._replace(moves=tuple(m._replace(marks=Marks(*m.marks)) for m in moves))
    if isinstance(message, Report | Move):
        return message._replace(marks=Marks(*message.marks))
    return message
