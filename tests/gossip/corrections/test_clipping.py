"""Clipping weighs the agents' data as DDP does, though their gradients differ and drift."""

import contextlib

import pytest
import torch
import torch.distributed as dist
from torch import nn

import actc_torch as actc
from tests.harness import launch

TOKENS, COUNTS, STEPS = 24, (1800, 200), 200


def final_loss(rank, is_drawn, options, seed=0):
    """Two kinds of text. Each rank has one, or draws one in each step. DDP has no `options`."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Embedding(TOKENS, 32), nn.LayerNorm(32), nn.Linear(32, TOKENS))
    texts, every = (3 * torch.randn(2, TOKENS, TOKENS)).softmax(2), torch.arange(TOKENS)
    kinds = torch.randint(2, (STEPS, 2)).tolist() if is_drawn else [[0, 1]] * STEPS
    optimizer = torch.optim.AdamW(model.parameters(), 0.01)
    if options is None:
        model = nn.parallel.DistributedDataParallel(model)
    else:
        optimizer = actc.wrap(optimizer, model, **options)
    torch.manual_seed(100 * seed + rank)
    for drawn in kinds:
        pairs = torch.poisson(texts[drawn[rank]] * COUNTS[drawn[rank]] / TOKENS)
        optimizer.zero_grad()
        summed = -(pairs * model(every).log_softmax(1)).sum()
        (2 * summed / sum(COUNTS[kind] for kind in drawn)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.05)
        optimizer.step()
    shown = contextlib.nullcontext() if options is None else optimizer.shared_model(model)
    with shown, torch.no_grad():
        loss = -(torch.lerp(*texts, 0.1) * model(every).log_softmax(1)).sum(1).mean()
    if options is not None:
        optimizer.close()
    return float(loss)


def gaps_to_ddp(rank, seed=0, options=None):
    dist.is_initialized() or dist.init_process_group("gloo")
    ours = {"overhead": None} | (options or {})
    return [
        final_loss(rank, is_drawn, ours, seed) / final_loss(rank, is_drawn, None, seed) - 1
        for is_drawn in (False, True)
    ]


@pytest.mark.quality
def test_agents_with_unequal_amounts_of_different_text_end_near_ddps_loss():
    for fixed, drawn in launch(gaps_to_ddp, 2):
        assert fixed < 0.005 and drawn < 0.005
