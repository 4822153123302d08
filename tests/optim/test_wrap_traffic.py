"""How many bytes `wrap` sends, as the kernel counts them."""

import pytest
import torch
from torch import nn

import actc_torch as actc
from actc_torch.training import gpt
from experiments.processes import bytes_written
from tests.harness import flat, launch, spread
from tests.problems import Lion, untuned


def start_with_a_shared_base(rank):
    torch.manual_seed(0)
    base = nn.Linear(1000, 1000).requires_grad_(False)
    torch.manual_seed(rank)
    model, before = nn.Sequential(base, nn.Linear(1000, 1)), bytes_written()
    untuned(torch.optim.SGD(model[1].parameters()), model)
    return bytes_written() - before, flat(model[1])


def count_tuning():
    """With the probes of the link: the bytes that the kernel counts, and `bytes_total`."""
    w = torch.zeros(250_000, requires_grad=True)
    w.grad, optimizer = torch.randn_like(w), actc.wrap(torch.optim.SGD([w]))
    written, counted = bytes_written(), optimizer.stats()["bytes_total"]
    for _ in range(13):
        optimizer.step()
    optimizer.gather()  # what is on the wire has now been written
    return bytes_written() - written, optimizer.stats()["bytes_total"] - counted


def count_bits(rank, size, kind):
    """On the wire, as the kernel counts them, and by the optimizer's own count."""
    torch.manual_seed(0)
    model, steps = gpt.GPT(size), 2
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


def run_all(rank):
    sizes, kinds = (gpt.SIZES["tiny"], gpt.SIZES["small"]), (torch.optim.AdamW, Lion)
    return {
        "base": start_with_a_shared_base(rank),
        "tuning": count_tuning(),
        "bits": [count_bits(rank, size, kind) for size in sizes for kind in kinds],
    }


@pytest.fixture(scope="module", params=[4, 8])
def results(request):
    return launch(run_all, request.param)


def test_what_the_agents_already_share_is_not_sent(results):
    sent, heads = zip(*(agent["base"] for agent in results), strict=True)
    assert max(sent) < 400_000 and spread(heads) == 0  # the base has 4,000,000 bytes


def test_everything_counted_it_sends_at_most_8_bits_and_5_from_a_million_on(results):
    for entries, on_the_wire, counted in (case for agent in results for case in agent["bits"]):
        assert on_the_wire <= (8 if entries < 1e6 else 5) and entries < 1.1e6
        assert counted == pytest.approx(on_the_wire, rel=0.05)


def test_the_total_counts_what_tuning_sends(results):
    for on_the_wire, counted in (agent["tuning"] for agent in results):
        assert counted == pytest.approx(on_the_wire, rel=0.05)
