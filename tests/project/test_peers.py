"""The benchmarks' peers do what their papers say, so that a comparison with them is fair."""

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn

from experiments.budgets.cases import CASES
from experiments.budgets.peers import Peer, narrow_search, wide_search
from experiments.peers import muloco, sparseloco, streaming_diloco
from experiments.peers.links import Link
from tests.harness import flat, launch

N, STEPS, PERIOD, SIZES = 3, 14, 6, (1536, 1536, 1536)


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def test_four_bits_round_each_entry_to_the_nearest_power_of_two():
    blocks = noise(5, 256) * torch.tensor([1e-20, 1e-3, 1.0, 1e5, 0.0])[:, None]
    payload = streaming_diloco.encode(blocks)
    scales = blocks.abs().amax(1).bfloat16().double().numpy()
    decoded = streaming_diloco.decode(payload).double().numpy()
    for values, scale, result in zip(blocks.numpy(), scales, decoded, strict=True):
        grid = scale * np.array([0, *(sign * 0.5**k for k in range(7) for sign in (1, -1))])
        assert np.array_equal(result, grid[np.abs(values[:, None] - grid).argmin(1)])
    assert 8 * payload.numel() / blocks.numel() < 4.1


@pytest.mark.parametrize("kept", [16, 128, 1024])
def test_a_sparse_message_has_the_largest_entries_at_about_their_entropy(kept):
    chunks = noise(200, 4096)
    payload = sparseloco.encode(chunks, kept)
    decoded = sparseloco.decode(torch.cat([payload, payload.new_zeros(9)]), len(chunks), kept)
    is_large = decoded != 0
    largest = chunks.abs().sort().values[:, -kept:]
    assert torch.equal(chunks.abs()[is_large].view(-1, kept).sort().values, largest)
    assert len(decoded[0].unique()) == 5
    assert (decoded - chunks)[is_large].norm() < 0.2 * chunks[is_large].norm()
    bits = 8 * len(payload) / chunks.numel()
    assert bits == pytest.approx(sparseloco.entropy_bits(kept), rel=0.04)


def inner_step(rank, step):
    return noise(sum(SIZES), seed=100 * rank + step) + 1


def train(rank):
    dist.init_process_group("gloo")
    results = []
    for make in (
        lambda model: streaming_diloco.StreamingDiLoCo(model, Link(), PERIOD, 0.7, 0.6),
        lambda model: sparseloco.SparseLoCo(model, Link(), PERIOD, 512, 1.5),
        lambda model: muloco.MuLoCo(model, Link(), PERIOD, 0.7, 0.6),
    ):
        model = nn.ParameterList([torch.zeros(size) for size in SIZES])
        peer = make(model)
        for step in range(1, STEPS + 1):
            for tensor, part in zip(model, inner_step(rank, step).split(SIZES), strict=True):
                tensor.data += part
            peer.after_step(step)
        peer.close()
        results.append(flat(model).float())
    return results


@pytest.fixture(scope="module")
def results():
    return [torch.stack(each) for each in zip(*launch(train, N), strict=True)]


def test_streaming_diloco_follows_its_equations(results):
    def rounded(x):
        return streaming_diloco.decode(streaming_diloco.encode(x.reshape(-1, 256))).view(x.shape)

    own, (shared, momentum), due = torch.zeros(N, 3, 1536), torch.zeros(2, 3, 1536), None
    for step in range(1, STEPS + 1):
        own += torch.stack([inner_step(k, step) for k in range(N)]).view_as(own)
        if due:
            (f, mean), due = due, None
            momentum[f] = 0.6 * momentum[f] + mean
            shared[f] += 0.7 * (mean + 0.6 * momentum[f])
            own[:, f] = (own[:, f] + shared[f]) / 2
        if (f := {0: 0, 4: 1, 2: 2}.get(step % PERIOD)) is not None:
            due = f, rounded(rounded(own[:, f] - shared[f]).mean(0))
    # A value on the edge between two levels may round either way.
    assert torch.isclose(results[0], own.flatten(1), atol=1e-3).float().mean() > 0.99


def test_sparseloco_follows_its_equations(results):
    own, errors, shared = torch.zeros(N, 8192), torch.zeros(N, 8192), torch.zeros(8192)
    for step in range(1, STEPS + 1):
        own[:, : sum(SIZES)] += torch.stack([inner_step(k, step) for k in range(N)])
        if step % PERIOD == 0:
            errors = 0.95 * errors + (own - shared)
            sent = sparseloco.decode(sparseloco.encode(errors.view(-1, 4096), 512), 2 * N, 512)
            errors -= sent.view_as(errors)
            shared += 1.5 * sent.view_as(errors).mean(0)
            own[:] = shared
    assert torch.allclose(results[1], own[:, : sum(SIZES)], atol=1e-3)


def test_two_bits_come_near_the_least_error_that_four_levels_allow():
    blocks = noise(64 * 256, seed=0).float().view(64, 256)
    error = (muloco.decode(rows := muloco.encode(blocks)) - blocks).square().mean()
    assert rows.shape == (64, muloco.BLOCK_BYTES) and error < 0.12


def test_muloco_follows_its_equations(results):
    def rounded(x):
        return muloco.decode(muloco.encode(x.reshape(-1, 256))).view(x.shape)

    (own, inward), (shared, momentum, outward) = torch.zeros(2, N, 4608), torch.zeros(3, 4608)
    for step in range(1, STEPS + 1):
        own += torch.stack([inner_step(k, step) for k in range(N)])
        if step % PERIOD == 0:
            inward = 0.9 * inward + (own - shared)
            outward = 0.9 * outward + rounded(inward).mean(0)
            momentum = 0.6 * momentum + (mean := rounded(outward))
            inward, outward = inward - rounded(inward), outward - mean
            own[:] = shared = shared + 0.7 * (mean + 0.6 * momentum)
    assert torch.isclose(results[2], own, atol=1e-3).float().mean() > 0.99


@pytest.mark.parametrize("method", ["MuLoCo", "SparseLoCo"])
def test_a_peers_search_tries_twenty_settings_and_goes_on_until_it_has_the_best(method):
    def loss(settings):
        return abs(settings["inner"] - 4) + abs(settings["outer_lr"] - 1.4)

    search = Peer(method, CASES["GPT, AdamW, IID"]).search
    tried = wide_search(search, loss, 20)
    assert len({str(search.at(place)) for place in tried}) == len(tried) >= 20
    assert min(tried.values()) == 0
    assert min(narrow_search(search, loss, [9] * len(search.ladders)).values()) == 0
