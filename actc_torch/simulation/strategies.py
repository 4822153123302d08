"""The decentralized algorithms that the simulator runs, each as a generator of its iterates.

`mu` is one step size, one per agent, or a function of the iteration. ACTC converges like the others
with their step size at its `mu * zeta`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..compression import CompressorSpec
from ..options import Options, Rate
from ..theory.rates import Rates
from ..theory.systems import Variant, feedback_rate
from .network import Network, StepSize

Iterates = Iterator[np.ndarray]


@dataclass
class Strategy(ABC):
    """The base class of a simulated algorithm, with its step size `mu` and its compressor."""

    mu: StepSize
    compressor: CompressorSpec = "none"

    communicates = compresses = True

    @abstractmethod
    def run(self, net: Network) -> Iterates:
        """Yield the iterates at time 0, and then after each iteration."""


@dataclass
class ACTC(Strategy):
    """Adapt, Compress, Then Combine: agents step, send compressed differences, and average.

        psi = w - mu g(w) + push / zeta;   q += zeta Q(psi - q);   w = A.T q

    A `beta` other than 0 turns on drift correction:   push += beta zeta (w - q)
    """

    zeta: Rate = "auto"
    beta: Rate = 0.0

    def run(self, net: Network) -> Iterates:
        zeta, beta = _resolve_rates(self.zeta, self.beta, net, Variant())
        q, w, push = net.start, net.combine(net.start), np.zeros_like(net.start)
        while True:
            yield w
            psi = w - net.mu * net.gradient(w)
            q = q + zeta * net.compress(psi - q + push / zeta if beta else psi - q)
            w = net.combine(q)
            if beta:
                push += beta * zeta * (w - q)


@dataclass
class ATC(Strategy):
    """Adapt Then Combine, the uncompressed baseline: agents step, then average with neighbours.

    w = A.T (w - mu g(w))
    """

    compresses = False

    def run(self, net: Network) -> Iterates:
        psi = net.start
        while True:
            yield (w := net.combine(psi))
            psi = w - net.mu * net.gradient(w)


@dataclass
class NonCooperative(Strategy):
    """The baseline with no communication: each agent runs SGD on its own data.

    w -= mu g(w)
    """

    communicates = compresses = False

    def run(self, net: Network) -> Iterates:
        w = net.start
        while True:
            yield w
            w = w - net.mu * net.gradient(w)


@dataclass
class ChocoSGD(Strategy):
    """CHOCO-SGD: agents gossip on compressed copies h of their exact parameters x.

        y = x - mu g(x);   h += alpha Q(y - h);   x = y + gamma (A.T h - h)

    Koloskova, Stich and Jaggi, ICML 2019. `alpha` defaults to 1 / (1 + omega's bound).
    """

    gamma: float = 0.1
    alpha: float | np.ndarray | None = None

    def run(self, net: Network) -> Iterates:
        alpha = _alpha(self.alpha, net)
        x = h = net.start
        while True:
            yield x
            y = x - net.mu * net.gradient(x)
            h = h + alpha * net.compress(y - h)
            x = y + self.gamma * (net.combine(h) - h)


@dataclass
class ErrorFeedback(Strategy):
    """The recursion of ACTCOptimizer(error_feedback=True): CHOCO-SGD with its rates set for you.

    `beta` is as in `ACTC`. The other forms have their equations in `gossip/recursions/`.
    """

    zeta: Rate = "auto"
    beta: Rate = 0.0
    feedback_form: str = "choco"

    def run(self, net: Network) -> Iterates:
        variant = Variant(error_feedback=True, feedback_form=self.feedback_form)
        rates = _resolve_rates(self.zeta, self.beta, net, variant)
        return _with_images(net, variant, *rates) if variant.has_images else _residual(net, *rates)


def _with_images(net: Network, variant: Variant, zeta: float, beta: float) -> Iterates:
    rate = np.reshape(variant.rate(net.typical_omega()), (-1, 1))
    x, h, push = net.start, net.start, np.zeros_like(net.start)
    while True:
        yield x
        y = x - net.mu * net.gradient(x) + push
        message = net.compress(y - h)
        estimate, h = h + message, h + rate * message
        seen = estimate if variant.is_fresh else h
        pull = zeta * (net.combine(seen) - seen)
        x, push = y + pull, push + beta * pull


def _residual(net: Network, zeta: float, beta: float) -> Iterates:
    q, w, push = net.start, net.combine(net.start), np.zeros_like(net.start)
    residual = np.zeros_like(net.start)
    while True:
        yield w
        meant = w - q + (push - net.mu * net.gradient(w)) / zeta
        message = net.compress(meant + residual)
        q, residual = q + zeta * message, residual + zeta * (meant - message)
        w = net.combine(q)
        push = push + beta * zeta * (w - q)


@dataclass
class DualSGD(Strategy):
    """A primal-dual method with compression, whose dual variable z pulls the agents together.

        x -= mu (g(x) - z);   c = Q(x - h);   e = h + c;   h += alpha c;   z -= theta (e - A.T e)

    After Kovalev et al., AISTATS 2021. This form has not been checked against their text.
    """

    theta: float = 1.0
    alpha: float | np.ndarray | None = None

    def run(self, net: Network) -> Iterates:
        alpha = _alpha(self.alpha, net)
        x, h, z = net.start, net.start, np.zeros_like(net.start)
        while True:
            yield x
            x = x - net.mu * (net.gradient(x) - z)
            c = net.compress(x - h)
            e, h = h + c, h + alpha * c
            z = z - self.theta * (e - net.combine(e))


def _alpha(alpha: float | np.ndarray | None, net: Network) -> np.ndarray:
    return np.reshape(feedback_rate(net.worst_omega()) if alpha is None else alpha, (-1, 1))


def _resolve_rates(zeta: Rate, beta: Rate, net: Network, variant: Variant) -> Rates:
    options = Options(
        zeta=zeta, drift_correction=bool(beta), beta=beta or "auto", **variant._asdict()
    )
    return options.rates(net.topology, net.typical_omega())
