"""A log gives the shorter of the moves since a copy and the values."""

from pathlib import Path

import pytest

from actc_torch._utils.cache import nameless_file
from actc_torch.shared_model.log import Log, RingFile
from actc_torch.shared_model.messages import UNKNOWN, Answer, Marks, Move, pack, unpack
from tests.needs import needs_linux

ENTRIES, PAYLOAD = 1000, 130


def move_to(version, checksum=None):
    payload = bytes([version]) * PAYLOAD
    return Move(1, 0, version, checksum or 1000 + version, 7, payload, Marks(), ((1, 2),))


def after_moves(count):
    log = Log(RingFile(3 * ENTRIES), 4 * ENTRIES, 0, 1000)
    moves = [move_to(k + 1) for k in range(count)]
    for move in moves:
        log.append(move)
    return log, moves


def test_recent_copies_get_their_moves_and_all_others_the_values():
    log, moves = after_moves(60)  # the file has wrapped around twice
    size = len(pack(moves[0]))
    for age in range(61):
        found = log.moves_since(UNKNOWN, 1060 - age)
        if age < 3 * ENTRIES // size:
            assert list(found) == moves[60 - age :]
            assert age * PAYLOAD <= log.bytes_since(UNKNOWN, 1060 - age) <= age * size
        elif age > 3 * ENTRIES // size:
            assert found is None and log.bytes_since(UNKNOWN, 1060 - age) == 4 * ENTRIES
    assert log.moves_since(60, UNKNOWN) is None and log.moves_since(59, 12345) is None


def test_without_a_disk_it_has_the_last_move_and_the_next(monkeypatch, tmp_path):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a file"))
    log, moves = after_moves(3)
    log.next = move_to(4)
    assert log.head == (4, 1004) and log.moves_since(4, 1004) == ()
    assert log.moves_since(2, 1002) == (moves[2], log.next) and log.moves_since(1, 1001) is None


def test_a_member_gets_the_move_of_a_fragment_at_rest_and_a_newcomer_needs_none():
    log, _ = after_moves(3)
    log.append(move := move_to(4, checksum=1003))
    assert log.moves_since(3, 1003) == (move,) and log.moves_since(UNKNOWN, 1003) == ()


def test_messages_come_off_the_wire_as_they_went_on_and_anything_else_is_refused():
    move = move_to(3)._replace(marks=Marks(b"\x80", b"\x40", b"1234"))
    (answer,) = unpack(pack(Answer(1, 0, 5, 3, 1003, (move,), b"values")))
    assert answer.moves[0].marks.edited == b"\x40" and answer.moves == (move,)
    for data in (b"", pack(move)[:-9], b"\x91\x92\x09\x01", b"\x91\x92\x01\x01", b"\x05"):
        with pytest.raises(ValueError):
            unpack(data)


@needs_linux
def test_the_history_is_in_the_cache_folder_and_leaves_no_file(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with nameless_file() as file:
        assert Path(f"/proc/self/fd/{file.fileno()}").readlink().parent == tmp_path / "actc"
        assert not any((tmp_path / "actc").iterdir())
