"""Real training loops. Agents are real processes wherever more than one is involved."""

import copy
import io
import math
import warnings

import pytest
import torch
import torch.distributed as dist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import actc_torch as actc
from actc_torch.parameters import layout
from actc_torch.topology import FAMILIES
from tests.harness import flat, launch, outcomes, spread
from tests.problems import idle, loss_at, small_model, train, wrapped


def caught(call):
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in record]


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


def uneven(rank, options):
    model = small_model()
    optimizer, rounds = wrapped(model, **options), []
    for batches in ([0, 31, 10, 4], [7, 0, 0, 2], [3, 3, 3, 3]):
        train(model, optimizer, rank, range(batches[rank]))
        optimizer.join()
        rounds.append(optimizer.stats()["rounds"])
    idle(optimizer, 600)
    return rounds, flat(model), loss_at(model, 9, 0).item()


@pytest.mark.parametrize(
    "options",
    [{}, {"overlap": True, "local_steps": 3}, {"topology": "star", "on_failure": "continue"}],
    ids=str,
)
def test_join_lets_agents_have_different_amounts_of_data(options):
    rounds, parameters, losses = zip(*launch(uneven, 4, options), strict=True)
    assert all(each == rounds[0] for each in rounds)
    assert spread(parameters) < 1e-3
    assert max(losses) < 0.7 * loss_at(small_model(), 9, 0).item()


def stop_early(rank, ending, options):
    model = small_model()
    optimizer = wrapped(model, timeout=2, **options)
    train(model, optimizer, rank, range(3 if rank == 0 else 9))
    if ending == "averaged":
        with optimizer.averaged(model):
            pass


@pytest.mark.parametrize(
    ("ending", "options"),
    [("exit", {}), ("averaged", {}), ("averaged", {"on_failure": "continue"})],
)
def test_without_join_the_error_names_it(ending, options):
    for failure in outcomes(stop_early, 3, ending, options)[1:]:
        assert failure.matches(actc.ACTCError, "optimizer.join()")


def sometimes_unused(rank):
    model, extra = small_model(), torch.zeros(3, requires_grad=True)
    optimizer = actc.ACTCOptimizer(torch.optim.Adam([*model.parameters(), extra], lr=0.01))
    for step in range(10):
        optimizer.zero_grad()
        (loss_at(model, rank, step) + (extra.sum() if rank == 0 and step % 2 else 0)).backward()
        optimizer.step()
    optimizer.share_moments()
    idle(optimizer)
    return extra.detach(), optimizer.state[model[0].weight]["exp_avg_sq"]


def test_a_parameter_may_lack_a_gradient_on_some_agents():
    extras, moments = zip(*launch(sometimes_unused, 3), strict=True)
    assert spread(extras) < 1e-6 and extras[2].max() < -0.01
    assert spread(moments) < 1e-9 and moments[0].min() > 0


def disagree(rank):
    odd, messages = rank == 2, []
    changes = [{"topology": "complete"}, {"compressor": "eden:1"}, {"local_steps": 2}, {"seed": 1}]
    for width, options in [(5, {}), *((4, change) for change in changes)]:
        try:
            wrapped(nn.Linear(3, width if odd else 4), **(options if odd else {}))
        except actc.MismatchError as error:
            messages.append(str(error))
    return messages


def test_agents_that_differ_all_fail_at_the_start():
    for shape, *options in launch(disagree, 3):
        assert "parameter 0: float32[4, 3] on ranks [0, 1], float32[5, 3] on ranks [2]" in shape
        for name, message in zip(
            ["topology", "compressor", "local_steps", "seed"], options, strict=True
        ):
            assert f"{name}: " in message and "on ranks [2]" in message


def seeded_apart(rank):
    model = small_model(seed=rank)
    model[0].requires_grad_(False)
    wrapped(model)
    return flat(model), dist.is_initialized()


def test_agents_start_from_rank_zero_and_torch_distributed_is_started():
    for parameters, initialised in launch(seeded_apart, 3):
        assert torch.equal(parameters, flat(small_model(0))) and initialised


def every_family(rank):
    ends = []
    for family in FAMILIES:
        model = small_model(seed=rank)
        optimizer = wrapped(model, topology=family, init="local")
        idle(optimizer, 70)
        ends.append(flat(model))
    return ends


@pytest.mark.parametrize("agents", [1, 2, 3, 5])
def test_every_family_brings_any_number_of_agents_together(agents):
    for ends in zip(*launch(every_family, agents), strict=True):
        assert spread(ends) < 1e-4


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
    return caught(run), events, optimizer.optimizer.param_groups[0]["lr"]


def test_schedulers_hooks_and_closures_work_also_after_loading():
    for notes, events, rate in launch(optimizer_protocol, 2):
        assert (notes, rate) == ([], 0.025)
        assert events == [("pre", 0), ("post", 1), ("pre", 1), ("post", 2)]


def under_ddp(rank):
    dist.init_process_group("gloo")
    model = nn.parallel.DistributedDataParallel(small_model())
    optimizer = wrapped(model)
    return caught(lambda: train(model, optimizer, rank, range(3)))


def test_ddp_gets_a_warning():
    for notes in launch(under_ddp, 2):
        assert len(notes) == 1 and "DistributedDataParallel" in notes[0]


def through_a_file(state):
    torch.save(state, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def peek_on_one_rank(rank):
    ends = []
    for peeking in (False, True):
        model = small_model()
        optimizer = wrapped(model, momentum=0.9, overlap=True, local_steps=2)
        for step in range(7):
            if peeking and rank == 0:
                optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
            train(model, optimizer, rank, [step])
        ends.append(flat(model))
    return ends


def test_state_dicts_do_not_communicate_and_load_with_weights_only():
    for plain, peeked in launch(peek_on_one_rank, 3):
        assert torch.equal(plain, peeked)


def half_run(rank, model, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        loss_at(lambda x: model(x.bfloat16()).float(), rank, step).backward()
        optimizer.step()


def resume_in_bfloat16(rank, options):
    model, twin = small_model().bfloat16(), small_model(1).bfloat16()
    optimizer = wrapped(model, momentum=0.9, **options)
    half_run(rank, model, optimizer, range(5))
    saved = through_a_file([model.state_dict(), optimizer.state_dict()])
    half_run(rank, model, optimizer, range(5, 10))
    resumed = wrapped(twin, momentum=0.9, **options)
    resumed.load_state_dict(saved[1])
    twin.load_state_dict(saved[0])
    half_run(rank, twin, resumed, range(5, 10))
    return flat(model), flat(twin), {key for state in resumed.state.values() for key in state}


@pytest.mark.parametrize("options", [{}, {"error_feedback": True}], ids=str)
def test_loading_does_not_cast_the_state_to_the_parameters_type(options):
    for unbroken, resumed, keys in launch(resume_in_bfloat16, 2, options):
        assert torch.equal(unbroken, resumed) and keys == {"momentum_buffer"}


def wrong_states(rank):
    model = small_model()
    optimizer, states, messages = wrapped(model), [], []
    for step in range(3):
        train(model, optimizer, rank, [step])
        states.append(through_a_file(optimizer.state_dict()))
    theirs = copy.deepcopy(states[0])
    theirs["actc"]["agent"] = 2 if rank == 1 else 1
    for state in (theirs, states[rank % 2]):
        try:
            optimizer.load_state_dict(state)
            optimizer.step()
        except actc.CheckpointError as error:
            messages.append(str(error))
    optimizer.load_state_dict(states[0])  # without the model of that step
    return messages + caught(optimizer.step)


def test_another_ranks_state_or_mixed_steps_are_named():
    for rank, (other, mixed, stale) in enumerate(launch(wrong_states, 3)):
        assert f"state of rank {2 if rank == 1 else 1}, loaded on rank {rank}" in other
        assert "round 1 of run" in mixed and "round 2 of run" in mixed
        assert "not those that its optimizer state was saved with" in stale


def compiled_on_one(rank, folder):
    model = small_model()
    forward = torch.compile(model, backend="eager") if rank else model
    optimizer = wrapped(forward)
    if rank:
        optimizer.step = torch.compile(optimizer.step, backend="eager")
    train(forward, optimizer, rank, range(4))
    actc.save_checkpoint(folder, forward, optimizer)
    twin = small_model(1)
    actc.load_checkpoint(folder, twin, wrapped(twin))
    assert torch.equal(flat(twin), flat(model))
    idle(optimizer)
    return flat(model)


def test_torch_compile_may_rename_parameters(tmp_path):
    assert spread(launch(compiled_on_one, 2, tmp_path)) < 1e-6


def odd_tensors(rank, options):
    layout.CHUNK = 8192
    torch.manual_seed(rank)
    tensors = {
        "channels last": torch.randn(40, 30, 3, 3).to(memory_format=torch.channels_last),
        "transposed": torch.randn(130, 70).t() if rank else torch.randn(70, 130),
        "strided": torch.randn(18_000)[::2],
        "scalar": torch.randn(()),
        "empty": torch.randn(0, 3),
        "half": torch.randn(50).half(),
        "bfloat": torch.randn(9000).bfloat16(),
        "double": torch.randn(7).double(),
        "complex": torch.randn(5, dtype=torch.complex64),
        "embedding": torch.randn(10, 4),
    }
    tensors = {name: nn.Parameter(tensor) for name, tensor in tensors.items()}
    alias, frozen = nn.Parameter(tensors["half"].data), nn.Parameter(torch.ones(10**5), False)
    inner = torch.optim.SGD([*tensors.values(), alias, frozen], lr=1.0)
    before = {name: (t.detach().clone(), t.stride(), t.data_ptr()) for name, t in tensors.items()}
    optimizer = actc.ACTCOptimizer(inner, init="local", **options)
    nn.functional.embedding(
        torch.tensor([rank]), tensors["embedding"], sparse=True
    ).sum().backward()
    optimizer.step()
    before["embedding"][0][rank] -= 1
    idle(optimizer, 40)
    assert all((t.stride(), t.data_ptr()) == before[name][1:] for name, t in tensors.items())
    stats = optimizer.stats()
    starts, ends = {n: b[0] for n, b in before.items()}, {n: t.detach() for n, t in tensors.items()}
    return starts, ends, stats["bytes_uncompressed"] // stats["steps"]


@pytest.mark.parametrize("options", [{}, {"error_feedback": True}], ids=str)
def test_odd_parameters_are_exchanged_once_and_keep_their_layout(options):
    starts, ends, sizes = zip(
        *launch(odd_tensors, 3, {"compressor": "none", **options}), strict=True
    )
    assert sizes[0] == sum(tensor.nbytes for tensor in starts[0].values())
    for name, end in ends[1].items():
        wide = torch.complex128 if end.is_complex() else torch.float64
        mean = sum(start[name].to(wide) for start in starts) / 3
        tolerance = {"half": 2e-3, "bfloat": 2e-2, "double": 1e-10}.get(name, 1e-5)
        torch.testing.assert_close(end, mean.to(end.dtype), rtol=0, atol=tolerance)


def grow(rank):
    model, extra = small_model(), nn.Parameter(torch.full((2,), float(rank)))
    optimizer, messages = wrapped(model, overlap=True), []
    train(model, optimizer, rank, range(3))
    optimizer.add_param_group({"params": [extra]})
    try:
        optimizer.step()
    except actc.ACTCError as error:
        messages.append(str(error))
    optimizer.resync()
    train(model, optimizer, rank, range(3))
    idle(optimizer, 300)  # with overlap, two agents lose only 5% of their distance a round
    return messages, flat([*model.parameters(), extra])


def test_new_parameters_need_a_resync_and_the_error_says_so():
    messages, parameters = zip(*launch(grow, 2), strict=True)
    assert len(messages[0]) == 1 and all("optimizer.resync()" in text for text in messages[0])
    assert spread(parameters) < 1e-5 and parameters[0][-1] == pytest.approx(0.5, abs=0.1)


def load_late(rank, loaders):
    model = small_model(rank)
    optimizer, ends = wrapped(model, compressor="qsgd:2"), []
    if rank in loaders:
        model.load_state_dict(small_model(7).state_dict())
    idle(optimizer, 2)
    ends.append(flat(model))
    train(model, optimizer, rank, range(3))
    model.load_state_dict(small_model(8).state_dict())
    optimizer.resync()
    idle(optimizer, 2)
    return [*ends, flat(model)]


@pytest.mark.parametrize("loaders", [(0, 1, 2), (0,)])
def test_weights_loaded_after_building_are_the_exact_start(loaders):
    for first, second in launch(load_late, 3, loaders):
        assert torch.equal(first, flat(small_model(7))) and torch.equal(
            second, flat(small_model(8))
        )


def clamp_between_steps(rank):
    w = nn.Parameter(torch.ones(4))
    optimizer = actc.ACTCOptimizer(torch.optim.SGD([w], lr=0.1), compressor="none")
    optimizer.step()
    if rank == 0:
        w.data = w.data.clamp(max=0.4)  # new memory, too
    idle(optimizer)
    return w.detach()


def test_a_clamp_counts_as_part_of_the_step():
    for w in launch(clamp_between_steps, 3):
        torch.testing.assert_close(w, torch.full((4,), 1 - 0.6 / 3))


def nudge_halves(rank, options):
    """Agent 0 moves by one unit in the last place, 40 times; a neighbour's share is less."""
    w = torch.ones(8, dtype=torch.bfloat16)
    communicator = actc.ACTCCommunicator([w], "complete", **options)
    for step in range(60):
        w += 2**-7 * (rank == 0 and step < 40)
        communicator.step()
    return w


@pytest.mark.parametrize("options", [{}, {"error_feedback": True}], ids=str)
def test_small_updates_to_bfloat16_are_not_rounded_away(options):
    for w in launch(nudge_halves, 4, options):
        assert w.tolist() == [1 + 10 * 2**-7] * 8


def batch_norm(rank):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 4), nn.BatchNorm1d(4), nn.Linear(4, 1))
    optimizer = wrapped(model, local_steps=3, overlap=True)
    train(model, optimizer, rank, range(8))  # in the middle of a round, with messages in flight
    own = copy.deepcopy(model.state_dict())
    with pytest.raises(KeyError), optimizer.averaged(model):
        mean = copy.deepcopy(model.state_dict())
        with pytest.raises(actc.ACTCError, match="inside averaged"):
            optimizer.step()
        raise KeyError
    torch.testing.assert_close(model.state_dict(), own, rtol=0, atol=0)
    train(model, optimizer, rank, range(8, 12))
    return own, mean


def test_averaged_covers_batch_norm_and_restores_every_bit():
    owns, means = zip(*launch(batch_norm, 3), strict=True)
    assert spread([own["1.running_mean"] for own in owns]) > 0.01
    for name, value in means[2].items():
        torch.testing.assert_close(value, (sum(own[name] for own in owns) / 3).to(value.dtype))


def extreme_updates(rank, spec):
    w = torch.zeros(3 * 8192)
    communicator = actc.ACTCCommunicator([w], compressor=spec)
    w[8192:16384], w[-2] = 1e-41, 1e38
    for _ in range(30):
        communicator.step()
    return w


@pytest.mark.parametrize("spec", ["qsgd:4", "eden:2"])
def test_zeros_subnormals_and_huge_values_survive_a_round(spec):
    for w in launch(extreme_updates, 2, spec):
        assert w.isfinite().all() and not w[:8192].any()
        assert w[-2] == pytest.approx(1e38, rel=0.3)


def poisoned(rank, spec, value):
    model = small_model()
    optimizer = wrapped(model, compressor=spec)
    try:
        for step in range(20):
            loss_at(model, rank, step).backward()
            if (rank, step) == (1, 4):
                model[2].bias.grad.fill_(value)
            optimizer.step()
            optimizer.zero_grad()
    finally:
        assert rank == 1 or flat(model).isfinite().all()


@pytest.mark.parametrize(
    ("spec", "value"),
    [("qsgd:4", math.nan), ("eden:1", math.inf), ("randk:0.5", math.nan), ("none", math.inf)],
)
def test_a_non_finite_update_is_never_sent(spec, value):
    for failure in outcomes(poisoned, 3, spec, value):
        assert failure.matches(actc.NonFiniteError, "agent 1 in round 5")


class Overconfident(actc.Compressor):
    """Claims a far smaller error than it has."""

    inner = actc.make_compressor("randk:0.3")
    encode, decode, nbytes = inner.encode, inner.decode, inner.nbytes

    def omega(self, n):
        return 0.05


def risky(rank):
    def run(**options):
        model = small_model()
        train(model, wrapped(model, lr=1e-3, **options), rank, range(10))

    cases = (
        {"compressor": "randk:0.2"},
        {"compressor": "randk:0.2", "zeta": 1},
        {"compressor": Overconfident()},
    )
    return [caught(lambda options=options: run(**options)) for options in cases]


def test_unsafe_compression_gets_a_warning_that_names_the_knob():
    for safe, chosen, measured in launch(risky, 3):
        assert safe == []
        assert len(chosen) == len(measured) == 1
        assert "Lower zeta" in chosen[0] and "more bits" in measured[0]


def log_and_resume(rank, folder):
    for attempt in range(2):
        model = small_model()
        optimizer = wrapped(model, log_dir=folder / "charts")
        if attempt:
            actc.load_checkpoint(folder, model, optimizer)
        else:
            train(model, optimizer, rank, range(20))
            actc.save_checkpoint(folder, model, optimizer)
        train(model, optimizer, rank, range(20, 50))
        optimizer.close()


def test_each_agent_has_its_charts_and_a_resume_doubles_no_step(tmp_path):
    launch(log_and_resume, 2, tmp_path)
    assert sorted(path.name for path in (tmp_path / "charts").iterdir()) == ["agent-0", "agent-1"]
    events = EventAccumulator(str(tmp_path / "charts" / "agent-1")).Reload()
    steps = [event.step for event in events.Scalars("traffic/bytes_sent")]
    assert steps == sorted(set(steps)) and steps[0] == 1 and 21 in steps
    assert 0 < events.Scalars("agreement/omega")[-1].value < 0.2
    assert events.Scalars("agreement/disagreement")[-1].value > 0


def unreachable(rank):
    wrapped(small_model(), timeout=3)


def test_a_connection_failure_points_to_the_interface_variable():
    for failure in outcomes(unreachable, 2, environment={"GLOO_SOCKET_IFNAME": "nothing0"}):
        assert failure.matches(actc.PeerError, "GLOO_SOCKET_IFNAME")
