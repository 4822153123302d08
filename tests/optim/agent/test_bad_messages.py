"""A damaged, late or short message is refused, and its sender is named."""

import pytest
import torch

import actc_torch as actc
from actc_torch.parameters import layout
from actc_torch.transport.frames import Frame, Kind
from tests.harness import flat, launch
from tests.transport.agents import both_engines


def corrupt(frame, header, fault):
    if not header.round or header.kind != Kind.DATA:
        return SEAL(frame, header)
    if fault == "round":
        header = header._replace(round=header.round - 1)
    elif fault == "scale":
        frame.payload[:4] = 255
    SEAL(frame, header)
    if fault == "content":
        frame.payload[-1] ^= 1
    elif fault == "short":
        frame.tensor = frame.tensor[:-20]


SEAL = Frame.seal


def bad_messages(rank):
    messages = []
    for fault in ("round", "content", "scale", "short"):
        w = torch.zeros(600)
        communicator = actc.ACTCCommunicator([w], "complete", timeout=30)
        try:
            for step in range(9):
                if (rank, step) == (2, 3):
                    Frame.seal = lambda frame, header, f=fault: corrupt(frame, header, f)
                w += torch.randn(600)
                before = flat([w, *(communicator.state_dict()["buffers"] or [])])
                communicator.step()
                Frame.seal = SEAL
        except actc.ACTCError as error:
            Frame.seal = SEAL
            after = flat([w, *communicator._state.method.recursion.buffers()])
            messages.append((error, torch.equal(before, after)))
    return messages


@both_engines
def test_a_bad_message_names_its_sender_and_changes_nothing(rules):
    reports = launch(bad_messages, 3, environment=rules)[0]
    words = ["belongs to round 3", "checksum", "NaN", "wrong length"]
    for (error, untouched), word in zip(reports, words, strict=True):
        assert isinstance(error, actc.MessageError) and untouched
        assert "from agent 2 for round 4" in str(error) and word in str(error)


def bad_last_chunk(rank, overlap):
    """Which of three chunks the failed round changed, and the buffers of a state saved after it."""
    layout.CHUNK = 8192
    w = torch.zeros(3 * layout.CHUNK)
    communicator = actc.ACTCCommunicator([w], "complete", overlap=overlap, timeout=30)
    if rank == 1:
        Frame.seal = lambda frame, header: corrupt(
            frame, header, "content" if (header.round, header.chunk) == (4, 2) else None
        )
    buffers = [w, *communicator._state.method.recursion.buffers()]
    with pytest.raises(actc.ACTCError, match="agent 1"):
        for _ in range(9):
            w += torch.randn_like(w)
            before = flat(buffers)
            communicator.step()
    changed = (flat(buffers) != before).view(3, 3, -1).any(2).any(0)
    return changed.tolist(), communicator.state_dict()["buffers"]


@pytest.mark.parametrize(
    ("overlap", "expected"), [(True, [False, False, False]), (False, [True, True, False])]
)
def test_a_bad_chunk_is_not_applied_and_with_overlap_nor_is_its_round(overlap, expected):
    assert launch(bad_last_chunk, 2, overlap)[0] == (expected, None)
