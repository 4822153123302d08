"""Cutting a model into fragments: every entry once, even loads, and matrices left whole."""

import math
import random

import numpy as np
import pytest

from actc_torch.shared_model.fragments import (
    TensorShape,
    assign_owners,
    assign_turns,
    without_absent,
)


def gpt2():
    layer = [(2304, 768), (768, 768), (3072, 768), (768, 3072)]
    shapes = [TensorShape((50257, 768), False), TensorShape((1024, 768), False)]
    return shapes + 12 * [*(TensorShape(d, True) for d in layer), *[TensorShape((768,), False)] * 8]


def loads(owners, agents):
    return [sum(f.size for f, owner in owners.items() if owner == k) for k in range(agents)]


def test_every_entry_has_one_owner_and_one_turn():
    draw = random.Random(0)
    for _ in range(60):
        shapes = []
        for _ in range(draw.randint(1, 8)):
            dims = tuple(draw.choice([2, 3, 17, 150]) for _ in range(draw.randint(1, 3)))
            shapes.append(
                TensorShape(dims, len(dims) > 1 and draw.random() < 0.7, draw.random() < 0.2)
            )
        weights = [draw.choice([0, 1, 3]) for _ in range(draw.randint(1, 9))] + [1]
        owners = assign_owners(shapes, [weight / sum(weights) for weight in weights])
        counts = [np.zeros(shape.dims, int) for shape in shapes]
        for turn in assign_turns(owners, draw.randint(1, 20)):
            for fragment in turn:
                blocks = [counts[at][np.ix_(*filter(None, runs))] for at, *runs in fragment.pieces]
                assert (
                    sum(block.size for block in blocks) == fragment.size
                    and weights[owners[fragment]]
                )
                assert {shapes[p.position].is_float64 for p in fragment.pieces} == {
                    fragment.is_float64
                }
                for at, *runs in fragment.pieces:
                    counts[at][np.ix_(*filter(None, runs))] += 1
        assert all((count == 1).all() for count in counts)


@pytest.mark.parametrize("agents", [2, 4, 16])
def test_gpt2_is_shared_evenly_with_its_matrices_whole(agents):
    owners = assign_owners(gpt2(), [1 / agents] * agents)
    total = sum(math.prod(shape.dims) for shape in gpt2())
    assert max(loads(owners, agents)) < 1.1 * total / agents
    assert sum(fragment.is_matrix for fragment in owners) == 48
    assert max(sum(f.size for f in turn) for turn in assign_turns(owners, 16)) < 1.5 * total / 16


def test_ownership_follows_the_shares():
    shares = [0.5, 0.0, 0.1, 0.4]
    found = np.array(loads(assign_owners(gpt2(), shares), 4))
    assert found / found.sum() == pytest.approx(shares, abs=0.01) and found[1] == 0


def test_a_matrix_that_is_too_large_for_one_owner_is_cut_across_its_longer_side():
    owners = assign_owners([TensorShape((64, 128, 3, 3), True)], [0.25] * 4)
    assert sorted(owners.values()) == [0, 1, 2, 3]
    assert {(fragment.rows, fragment.columns) for fragment in owners} == {(64, 288)}


def test_an_absent_owners_fragments_are_shared_out_and_no_others_move():
    usual = assign_owners(gpt2(), [0.25] * 4)
    owners = without_absent(usual, dict.fromkeys((0, 1, 3), 1 / 3))
    assert list(owners) == list(usual)
    assert all(owners[fragment] == k for fragment, k in usual.items() if k != 2)
    sizes = [sum(each.size for each in owners if owners[each] == k) for k in (0, 1, 3)]
    assert 2 not in owners.values() and max(sizes) < 1.05 * min(sizes)
