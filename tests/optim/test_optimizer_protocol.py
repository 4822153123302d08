"""The wrapper works with schedulers, hooks, closures and GradScaler, and warns under DDP."""

import math

import torch
import torch.distributed as dist
from torch import nn

import actc_torch as actc
from tests.harness import flat, launch, warnings_of
from tests.problems import loss_at, small_model, train, wrapped


def scaled_run(rank, scaled, fused, clip):
    """Agent 1 overflows at step 2. Without a scaler, it just has no gradient there."""
    model = small_model()
    inner = torch.optim.SGD(model.parameters(), lr=0.05, fused=fused)
    optimizer = actc.ACTCOptimizer(inner, compressor="none")
    scaler = torch.amp.GradScaler("cpu", init_scale=1024.0, enabled=scaled)
    for step in range(5):
        optimizer.zero_grad()
        overflow = (rank, step) == (1, 2)
        if scaled or not overflow:
            scaler.scale(loss_at(model, rank, step) * (math.inf if overflow else 1)).backward()
        if clip:
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        scaler.step(optimizer)
        scaler.update()
    return flat(model)


def grad_scaler(rank):
    cases = [(fused, clip) for fused in (False, True) for clip in (False, True)]
    return [[scaled_run(rank, scaled, *case) for scaled in (True, False)] for case in cases]


def test_grad_scaler_overflow_is_a_zero_step_and_gradients_are_unscaled_once():
    for cases in launch(grad_scaler, 2):
        for scaled, plain in cases:
            torch.testing.assert_close(scaled, plain, rtol=0, atol=1e-6)


def optimizer_protocol(rank):
    model, events = small_model(), []
    optimizer = wrapped(model, lr=0.1, momentum=0.9)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
    optimizer.register_step_pre_hook(lambda opt, *_: events.append(("pre", opt.stats()["rounds"])))
    optimizer.register_step_post_hook(
        lambda opt, *_: events.append(("post", opt.stats()["rounds"]))
    )

    def closure():
        optimizer.zero_grad()
        (loss := loss_at(model, rank, 0)).backward()
        return loss

    def run():
        for _ in range(2):
            expected = loss_at(model, rank, 0)
            assert optimizer.step(closure) == expected
            scheduler.step()
            optimizer.load_state_dict(optimizer.state_dict())

    assert isinstance(optimizer, torch.optim.Optimizer)
    return warnings_of(run), events, optimizer.optimizer.param_groups[0]["lr"]


def test_schedulers_hooks_and_closures_work_also_after_loading():
    for notes, events, rate in launch(optimizer_protocol, 2):
        assert (notes, rate) == ([], 0.025)
        assert events == [("pre", 0), ("post", 1), ("pre", 1), ("post", 2)]


def under_ddp(rank):
    dist.init_process_group("gloo")
    model = nn.parallel.DistributedDataParallel(small_model())
    optimizer = wrapped(model)
    return warnings_of(lambda: train(model, optimizer, rank, range(3)))


def test_ddp_gets_a_warning():
    for notes in launch(under_ddp, 2):
        assert len(notes) == 1 and "DistributedDataParallel" in notes[0]
