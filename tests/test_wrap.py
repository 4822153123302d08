"""`actc.wrap`: what it chooses, how it starts, and what it sends."""

import logging
import signal

import pytest
import torch
from torch import nn

import actc_torch as actc
from actc_torch.optim.wrapping import choose
from actc_torch.parameters import layout
from actc_torch.training import gpt
from experiments.quality.ledger import bytes_written
from tests.harness import Agents, flat, launch, outcomes, spread, succeeded
from tests.problems import Lion, loss_at, small_model, train
from tests.test_continue import OPTIONS, await_members, show_members


@pytest.mark.parametrize(
    ("agents", "given", "expected"),
    [
        (2, {}, ("complete", "eden:2", "residual", False)),
        (4, {}, ("complete", "eden:1", "residual", False)),
        (8, {}, ("complete", "eden:0.5", "residual", False)),
        (9, {}, ("expander", "eden:1", "fresh", True)),
        (4, {"local_steps": 4}, ("complete", "eden:1", "fresh", True)),
        (4, {"topology": "ring", "compressor": "qsgd:4"}, ("ring", "qsgd:4", "fresh", True)),
        (4, {"error_feedback": False}, ("complete", "eden:1", "choco", False)),
        (9, {"drift_correction": False}, ("expander", "eden:1", "fresh", False)),
    ],
)
def test_the_choice_follows_the_agent_count_and_keeps_what_was_given(agents, given, expected):
    chosen = choose(agents, given)
    names = "topology", "compressor", "feedback_form", "drift_correction"
    assert tuple(chosen[name] for name in names) == expected and given.items() <= chosen.items()


def test_one_agent_runs_its_optimizer_bit_for_bit():
    models = small_model(), small_model()
    plain, inner = (torch.optim.AdamW(model.parameters()) for model in models)
    for model, optimizer in zip(models, (plain, actc.wrap(inner, models[1])), strict=True):
        train(model, optimizer, 0, range(5))
    assert torch.equal(*map(flat, models))


def test_the_log_has_one_line_and_says_when_an_optimizer_is_left_uncalibrated(caplog):
    with caplog.at_level(logging.INFO, "actc_torch"):
        optimizer = actc.wrap(torch.optim.LBFGS(small_model().parameters()))
    (line,) = caplog.messages
    assert "LBFGS" in line and "uncalibrated" in line and not optimizer.options.calibrate


def test_bad_arguments_name_the_fix():
    inner = torch.optim.SGD(small_model().parameters())
    with pytest.raises(TypeError, match=r"no option 'calibrated'. It has: .*calibrate,"):
        actc.wrap(inner, calibrated=True)
    with pytest.raises(TypeError, match="Options go by keyword"):
        actc.wrap(inner, "ring")
    with pytest.raises(ValueError, match="none of the optimizer's parameters"):
        actc.wrap(inner, small_model())


def start_apart(rank):
    """Other seeds, another order, a frozen layer outside the optimizer, and used buffers."""
    torch.manual_seed(rank)
    model = nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.Linear(6, 6), nn.Linear(6, 1))
    model[0].requires_grad_(False)
    for _ in range(rank + 1):
        model(torch.randn(4, 6))
    own, trained = flat(model.state_dict().values()), list(model[1:].parameters())
    inner = torch.optim.AdamW(trained[::-1] if rank % 2 else trained)
    optimizer = actc.wrap(inner, torch.compile(model) if rank == 2 else model)
    start = flat(model.state_dict().values())
    train(model, optimizer, rank, range(20))
    return own, start, flat(model)


def start_with_a_shared_base(rank):
    torch.manual_seed(0)
    base = nn.Linear(1000, 1000).requires_grad_(False)
    torch.manual_seed(rank)
    model, before = nn.Sequential(base, nn.Linear(1000, 1)), bytes_written()
    actc.wrap(torch.optim.SGD(model[1].parameters()), model)
    return bytes_written() - before, flat(model[1])


def leave_alone(rank, dtype=torch.float32, **options):
    """How far masked entries, a tensor with a rate of 0 and a padding row move."""
    torch.manual_seed(0)
    model = nn.ModuleList([nn.Embedding(40, 16, padding_idx=0), nn.Linear(16, 16)]).to(dtype)
    table, weight, bias = model.parameters()
    with torch.no_grad():
        table.normal_(std=0.02)
    mask = torch.rand(16, 16) < 0.5
    groups = [{"params": [table, weight]}, {"params": [bias], "lr": 0.0}]
    optimizer = actc.wrap(torch.optim.Adam(groups, lr=3e-3), model, **options)

    def still():
        return [part.detach().float().clone() for part in (weight[~mask], bias, table[0])]

    before = still()
    torch.manual_seed(1 + rank)
    for _ in range(1000):
        optimizer.zero_grad()
        (model[1](model[0](torch.randint(40, (8,)))) - torch.randn(8, 16)).square().sum().backward()
        weight.grad *= mask
        optimizer.step()
    with optimizer.averaged():
        return [float((b - a).norm() / a.norm()) for a, b in zip(before, still(), strict=True)]


def count_tuning():
    """With the probes of the link: the bytes that the kernel counts, and `bytes_total`."""
    w = torch.zeros(10**6, requires_grad=True)
    w.grad, optimizer = torch.randn_like(w), actc.wrap(torch.optim.SGD([w]))
    written, counted = bytes_written(), optimizer.stats()["bytes_total"]
    for _ in range(13):
        optimizer.step()
    optimizer.gather()  # what is on the wire has now been written
    return bytes_written() - written, optimizer.stats()["bytes_total"] - counted


def count_bits(rank, size, kind):
    """On the wire, as the kernel counts them, and by the optimizer's own count."""
    torch.manual_seed(0)
    model, steps = gpt.GPT(size), 12
    optimizer = actc.wrap(kind(model.parameters()), model, overhead=None)
    entries = sum(parameter.numel() for parameter in model.parameters())
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter)
    optimizer.step()
    before = bytes_written()
    for _ in range(steps):
        optimizer.step()
    counts = (bytes_written() - before) / steps, optimizer.stats()["bytes_sent"] / (1 + steps)
    return entries, *(8 * count / entries for count in counts)


def run_all(rank, has_many_steps):
    results = {"apart": start_apart(rank), "base": start_with_a_shared_base(rank)}
    sizes, kinds = (gpt.SIZES["tiny"], gpt.SIZES["small"]), (torch.optim.AdamW, Lion)
    results["tuning"] = count_tuning()
    results["bits"] = [count_bits(rank, size, kind) for size in sizes for kind in kinds]
    results["still"] = leave_alone(rank)
    if has_many_steps:
        results["still"] += leave_alone(rank, torch.bfloat16) + leave_alone(rank, topology="ring")
        results["moved"] = leave_alone(rank, error_feedback=False)
    return results


@pytest.fixture(scope="module", params=[4, 8])
def results(request):
    return launch(run_all, request.param, request.param == 4)


def test_all_start_from_rank_0s_whole_state_and_stay_at_one_model(results):
    own, starts, ends = zip(*(agent["apart"] for agent in results), strict=True)
    assert spread(own) > 0.1 and all(torch.equal(start, own[0]) for start in starts)
    assert spread(ends) < 1e-5


def test_what_the_agents_already_share_is_not_sent(results):
    sent, heads = zip(*(agent["base"] for agent in results), strict=True)
    assert max(sent) < 400_000 and spread(heads) == 0  # the base has 4,000,000 bytes


def test_weights_that_nobody_changes_stay_where_they_are(results):
    assert max(results[0]["still"]) < 1e-3
    assert min(results[0].get("moved", [1])) > 0.02


def test_everything_counted_it_sends_at_most_8_bits_and_5_from_a_million_on(results):
    for entries, on_the_wire, counted in (case for agent in results for case in agent["bits"]):
        assert on_the_wire <= (8 if entries < 1e6 else 5) and entries < 1.1e6
        assert counted == pytest.approx(on_the_wire, rel=0.05)


def test_the_total_counts_what_tuning_sends(results):
    for on_the_wire, counted in (agent["tuning"] for agent in results):
        assert counted == pytest.approx(on_the_wire, rel=0.05)


def follow_the_mean_step(rank):
    """Two chunks share the one gap that is left."""
    layout.CHUNK, w = 8192, torch.full((12_000,), float(rank), requires_grad=True)
    optimizer, moved = actc.wrap(Lion([w], lr=0.01), init="local"), torch.zeros(12_000)

    def before(*_):
        moved.sub_(w.detach())

    optimizer.optimizer.register_step_pre_hook(before)
    optimizer.optimizer.register_step_post_hook(lambda *_: moved.add_(w.detach()))
    for step in range(20):
        w.grad = torch.randn(12_000, generator=torch.Generator().manual_seed(100 * rank + step))
        optimizer.step()
    buffers = optimizer.state_dict()["actc"]["buffers"]
    with optimizer.averaged():
        return flat([w]), flat([moved]), sum(map(torch.numel, buffers)) / 12_000


def test_with_tracking_three_buffers_keep_the_mean_of_the_steps():
    means, moves, buffers = zip(*launch(follow_the_mean_step, 3), strict=True)
    torch.testing.assert_close(means[0], 1 + sum(moves) / 3, rtol=0, atol=1e-5)
    assert buffers[0] == pytest.approx(3, abs=0.01)


def differ_in_names(rank):
    model = nn.ModuleDict({"b" if rank else "a": nn.Linear(2, 2)})
    actc.wrap(torch.optim.SGD(model.parameters()), model)


def test_agents_with_other_names_are_told_which():
    for failure in outcomes(differ_in_names, 2):
        assert failure.matches(actc.MismatchError, "a.weight", "b.weight")


def train_until_told(rank, folder, kind):
    model, since = small_model(rank), 0
    optimizer = actc.wrap(kind(model.parameters(), lr=1e-2), model, **OPTIONS)
    while not optimizer.should_stop:
        members = optimizer.members
        train(model, optimizer, rank, [optimizer.steps])
        since = since + 1 if members == optimizer.members else 0
        if since >= 100 and since % 10 == 0:
            show_members(folder, optimizer)
        if rank == 0 and (folder / "stop").exists():
            optimizer.request_stop()
    return optimizer.stats()["calibration"], loss_at(model, 9, 0).item(), flat(model)


@pytest.mark.parametrize("kind", [torch.optim.AdamW, Lion])
def test_the_corrections_outlive_a_lost_agent_and_take_it_back(tmp_path, kind):
    with Agents(train_until_told, 3, tmp_path, kind, own_store=True) as agents:
        await_members(tmp_path, [0, 1, 2])
        agents.signal(1, signal.SIGKILL)
        await_members(tmp_path, [0, 2])
        agents.start(1)
        await_members(tmp_path, [0, 1, 2])
        (tmp_path / "stop").touch()
        factors, losses, ends = zip(*succeeded(agents.results()), strict=True)
    assert factors == pytest.approx([factors[0]] * 3) and factors[0] > 1
    assert max(losses) < 0.1 and spread(ends) < 1e-3
