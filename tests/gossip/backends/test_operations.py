"""Each backend of the CPU against the equations of the interface, written out in NumPy."""

import numpy as np
import pytest
import torch

from actc_torch import make_compressor
from actc_torch.gossip.backends.messages import Message
from actc_torch.gossip.backends.numba.backend import NumbaBackend
from actc_torch.gossip.backends.operands import Guess, Push, Step, Term, Weights
from actc_torch.gossip.backends.plain import PlainBackend
from actc_torch.parameters.layout import Layout

SIZE, SCALE, ZETA, OWED, BETA, RATE = 9000, 0.8, 0.4, 0.75, 0.25, 0.3
SHARES = (0.3, 0.2, -0.5)
NAMES = ("w", "base", "gap", "push", "residual", "sent", "first", "second", "own")


class Case:
    """Random buffers as tensors, and as the float64 arrays that the equations change."""

    def __init__(self, backend, is_strided):
        values = np.random.default_rng(0).normal(size=(len(NAMES), SIZE)).astype(np.float32)
        self.backend, self.np = backend, dict(zip(NAMES, values.astype(np.float64), strict=True))
        self.t = dict(zip(NAMES, torch.tensor(values), strict=True))
        if is_strided:
            self.t["w"] = self.t["w"].repeat_interleave(2)[::2]
        layout = Layout(self.t["w"].split(5000))
        self.weights = Weights(layout, layout.chunks[0], self.t["base"], SCALE)
        self.codec = make_compressor("none")
        pairs = list(zip(NAMES[-3:], SHARES, strict=True))
        self.messages = [
            Message(self.codec, 0, self.codec.encode(self.t[n], 0), s) for n, s in pairs
        ]
        self.mixed = sum(share * self.np[name] for name, share in pairs)
        self.push = Push(self.t["push"], OWED, BETA)

    def check(self):
        for name in NAMES:
            np.testing.assert_allclose(self.t[name], self.np[name], atol=1e-5, err_msg=name)


@pytest.fixture(params=["plain", "Numba", "Numba, strided"])
def case(request):
    backend = PlainBackend() if request.param == "plain" else NumbaBackend()
    return Case(backend, "strided" in request.param)


@pytest.mark.parametrize("form", ["gap", "weighted residual", "pushed alone"])
def test_encode_sends_the_value_of_the_step(case, form):
    t, x, push = case.t, case.np, Term(case.t["push"], -1.5)
    moved = x["w"] - x["base"]
    step, expected = {
        "gap": (
            Step(case.weights, 2.0, t["gap"], push, Term(t["residual"])),
            2 * moved + x["gap"] + x["residual"],
        ),
        "weighted residual": (
            Step(case.weights, push=push, residual=Term(t["residual"], ZETA)),
            moved + ZETA * x["residual"],
        ),
        "pushed alone": (Step(case.weights, push=push), moved),
    }[form]
    message = Message(case.codec, 0, torch.empty(4 * SIZE, dtype=torch.uint8))
    assert case.backend.encode(step, message).finish().finite
    sent = message.decode(case.weights.chunk)
    np.testing.assert_allclose(sent, expected - 1.5 * x["push"], atol=1e-5)
    case.check()


def test_a_step_that_the_kernels_cannot_express_is_refused():
    case = Case(NumbaBackend(), False)
    step = Step(case.weights, gap=case.t["gap"], residual=Term(case.t["residual"], 0.5))
    with pytest.raises(ValueError, match="weight of 1"):
        case.backend.encode(step, case.messages[0])


def test_combine(case):
    t, x = case.t, case.np
    state = {"gap": t["gap"], "residual": t["residual"], "push": case.push}
    case.backend.combine(case.weights, case.messages, zeta=ZETA, **state)
    x["residual"] += SCALE * (x["w"] - x["base"]) + OWED * x["push"] + ZETA * (x["gap"] - x["own"])
    x["gap"] += case.mixed
    x["w"] = x["base"] = x["base"] + case.mixed + ZETA * x["own"]
    x["push"] += BETA * ZETA * x["gap"]
    case.check()


@pytest.mark.parametrize("is_fresh", [False, True])
def test_gossip(case, is_fresh):
    x, rule = case.np, {"zeta": ZETA, "rate": RATE, "is_fresh": is_fresh}
    case.backend.gossip(case.weights, case.messages, gap=case.t["gap"], push=case.push, **rule)
    x["base"] += RATE * x["own"]
    x["gap"] += case.mixed
    pull = ZETA * x["gap"] + is_fresh * ZETA * (1 / RATE - 1) * case.mixed
    x["w"] += OWED * x["push"] + pull
    x["push"] += BETA * pull
    case.check()


def test_set_aside(case):
    x = case.np
    case.backend.set_aside(case.weights, case.t["sent"], Guess(case.t["push"], 2.0))
    x["sent"] = x["w"] - x["base"] - 2 * x["push"]
    x["base"] += x["sent"]
    case.check()


def test_replace_by_mean(case):
    t, x = case.t, case.np
    state = {"sent": t["sent"], "residual": t["residual"], "guess": Guess(t["push"], 3.0)}
    case.backend.replace_by_mean(case.weights, case.messages, new_lead=1.0, trust=0.25, **state)
    move = case.mixed - x["sent"]
    x["residual"] += x["sent"] - x["own"]
    x["base"] += move
    x["w"] += move - 3 * x["push"] + 0.25 * move
    x["push"] = 0.25 * move
    case.check()


def test_add(case):
    case.backend.add(case.weights.layout, case.weights.chunk, case.t["push"], -0.5)
    case.np["w"] -= 0.5 * case.np["push"]
    case.check()
