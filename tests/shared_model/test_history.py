"""The log of moves gives a newcomer the shorter of the moves since its version and the values."""

import tempfile

import torch

from actc_torch.parameters.layout import Layout
from actc_torch.shared_model.fragments import TensorShape, assign_owners
from actc_torch.shared_model.history import History, Move, version_of
from actc_torch.shared_model.storage import HostCopy

ENTRIES, PAYLOAD = 1000, 130


def after_moves(count):
    """The history of one fragment, its versions from the first on, and its moves."""
    (fragment,) = assign_owners([TensorShape((ENTRIES,), False)], [1.0])
    history = History(HostCopy(Layout([torch.zeros(ENTRIES)])))
    history.track([fragment])
    versions = [history.versions[fragment]]
    moves = [Move("spec", k, bytes([k]) * PAYLOAD) for k in range(count)]
    for k, move in enumerate(moves):
        values = torch.full((ENTRIES,), k + 1.0)
        versions.append(version_of(values))
        history.apply(fragment, move, values, versions[-1])
    return history, fragment, versions, moves


def test_recent_versions_get_their_moves_and_all_others_the_values():
    history, fragment, versions, moves = after_moves(60)  # the file has wrapped around twice
    for age, version in enumerate([*reversed(versions), None, 12345]):
        found, latest = history.lacking(fragment, version)
        assert latest == versions[-1]
        if age <= 3 * ENTRIES // PAYLOAD:
            assert found == moves[len(moves) - age :]
            assert history.bytes_lacking(fragment, version) == age * PAYLOAD
        else:
            assert torch.equal(found, torch.full((ENTRIES,), 60.0))
            assert history.bytes_lacking(fragment, version) == 4 * ENTRIES


def test_without_a_disk_it_gives_the_values(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    history, fragment, versions, _ = after_moves(3)
    assert history.lacking(fragment, versions[-1])[0] == []
    assert torch.equal(history.lacking(fragment, versions[-2])[0], torch.full((ENTRIES,), 3.0))
