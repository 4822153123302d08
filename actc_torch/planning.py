"""Estimates of a run's traffic, time, memory and stability, made without running it."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np
import torch

from . import theory
from .cluster.conditions import Conditions
from .cluster.probe import HEADERS
from .compression import Compressor, CompressorSpec, per_agent
from .gossip.costs import Load, framed_bytes
from .gossip.neighbours import is_uniform
from .optim.agent.configuration import tunable_options, tunable_with_a_cycle
from .optim.tuning.chooser import Chooser
from .optim.tuning.quality import ENOUGH_BITS, loss_gap, messages_per_cycle
from .options import Options, Rate
from .parameters.layout import chunk_sizes
from .shared_model.fragments import TensorShape
from .shared_model.rates import TensorKind
from .topology import Topology

_TOLERATED_WAIT = 0.25  # of the step time
_MAX_LOCAL_STEPS = 64


@dataclass(frozen=True)
class Link:
    """The bandwidth and latency of every agent's network link, the same in both directions."""

    bits_per_second: float
    latency_seconds: float = 0.0  # one way
    #: Each agent's own rate, if they differ. Only a `Prediction` tells them apart.
    uplinks: tuple[float, ...] = ()


@dataclass(frozen=True)
class Setting:
    """The optimizer options on which a plan's estimates depend."""

    compressor: CompressorSpec = Options.compressor
    local_steps: int = Options.local_steps
    overlap: bool = Options.overlap
    error_feedback: bool = Options.error_feedback
    zeta: Rate = Options.zeta
    feedback_form: str = Options.feedback_form
    drift_correction: bool = Options.drift_correction
    beta: Rate = Options.beta


class Recommendation(TypedDict):
    """The mildest compression and schedule that keep communication from dominating a step."""

    compressor: CompressorSpec
    local_steps: int
    overlap: bool
    wait_seconds_per_step: float
    ddp_is_enough: bool


class Prediction(TypedDict):
    """The options that the tuner or a bit budget would choose, with what they cost."""

    options: dict[str, Any]  # every tunable option
    step_seconds: float
    budget_seconds: float
    bytes_per_step: int
    bits: float  # that the busiest agent sends, per parameter and step
    #: How far the measured language model ends above DDP's loss at these bits, as a share. None
    #: where nothing like it was measured.
    loss_gap: float | None
    remedies: "Remedies | None"  # if the link cannot carry the job


class Remedies(TypedDict):
    """Three changes, of which any one would let the links carry the bits that the job needs."""

    bits: float  # that it needs, per parameter and step
    accumulation: int  # the factor by which a step has to compute longer
    parameters: int  # the most that may be trained
    bits_per_second: float  # that each uplink has to carry
    slow_agents: list[int]  # those whose uplinks carry less


class _WithStepTime(TypedDict, total=False):
    """The keys that a `Report` has only when the compute time of a step is given."""

    tuned: Prediction
    wait_seconds_per_step: float
    recommended: Recommendation


class Report(_WithStepTime):
    """All the estimates for one graph, model size and link, as `actc plan --json` prints them."""

    agents: int
    topology: str
    edges: int
    perron: list[float]
    spectral_gap: float
    omega: float
    zeta: float
    max_zeta: float
    drift_correction: bool
    beta: float  # without drift correction, what it would be at this zeta
    max_beta: float
    stable: bool
    paper_bound: dict[str, Any]
    message_bytes: int
    bytes_per_round: int
    wire_seconds_per_round: float
    ddp_seconds_per_step: float
    extra_memory_bytes: int


def message_bytes(compressor: Compressor, parameters: int, split: bool = True) -> int:
    """The number of bytes that one round sends on one edge."""
    return framed_bytes(compressor, chunk_sizes(parameters, split))


def _transformer(parameters: int) -> list[TensorKind]:
    """Tensors of the shapes that a Transformer of this size has, with 64 of width to a layer."""
    width, shapes = max(round((parameters * 64 / 12) ** (1 / 3)), 2), []
    for rows in itertools.cycle((3 * width, width, 4 * width, 4 * width)):
        if rows * width >= parameters:
            break
        shapes.append(TensorShape((rows, width), is_matrix=True))
        parameters -= rows * width
    shapes.append(TensorShape((parameters,), is_matrix=False))
    return [TensorKind(shape, torch.device("cpu")) for shape in shapes]


class Planner:
    """A calculator of communication costs for a given graph, parameter count and link.

    Times cover only the transfer, at the link's full rate. TCP's headers add about 5%.
    """

    def __init__(self, topology: Topology, parameters: int, link: Link) -> None:
        if parameters < 1 or link.bits_per_second <= 0:
            raise ValueError("A plan needs at least one parameter and a link rate above 0.")
        self.topology, self.parameters, self.link = topology, parameters, link
        self._edges = (topology.matrix > 0) & ~np.eye(topology.size, dtype=bool)

    def _traffic(self, setting: Setting) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each agent's message size, bytes sent and bytes received in one round."""
        compressors = per_agent(setting.compressor, self.topology.size)
        split = all(compressor.splittable for compressor in compressors)
        sizes = {c: message_bytes(c, self.parameters, split) for c in set(compressors)}
        message = np.array([sizes[compressor] for compressor in compressors], np.float64)
        return message, message * self._edges.sum(1), message @ self._edges

    def wire_seconds(self, setting: Setting) -> float:
        """The time that one round's transfer takes on the busiest link."""
        _, sent, received = self._traffic(setting)
        busiest = max(sent.max(), received.max())
        return 8 * busiest / self.link.bits_per_second + self.link.latency_seconds * bool(busiest)

    def wait_per_step(self, setting: Setting, step_seconds: float) -> float:
        hidden = setting.local_steps * step_seconds if setting.overlap else 0.0
        return max(self.wire_seconds(setting) - hidden, 0.0) / setting.local_steps

    @property
    def ddp_seconds(self) -> float:
        """The time that DDP's ring all-reduce of float32 gradients takes on this link."""
        hops = 2 * (self.topology.size - 1)
        each = 32 * self.parameters / self.topology.size / self.link.bits_per_second
        return hops * (each + self.link.latency_seconds)

    def recommend(self, step_seconds: float) -> Setting:
        """The mildest setting that keeps the wait within a quarter of the step."""
        mild = [Setting(spec) for spec in ("qsgd:4", "eden:2", "eden:1")]
        steps = [2**k for k in range(_MAX_LOCAL_STEPS.bit_length())]
        strong = [Setting("eden:1", h, o) for h, o in itertools.product(steps, (False, True))]
        tolerated = _TOLERATED_WAIT * step_seconds
        fitting = (s for s in mild + strong if self.wait_per_step(s, step_seconds) <= tolerated)
        return next(fitting, strong[-1])

    def predict(self, options: Options, step_seconds: float) -> Prediction:
        """What `wrap` would choose, by its own cost model, for a Transformer under SGD.

        With a bit budget, `step_seconds` may be 0 for unknown. The owners' work is left out.
        """
        agents, graph = self.topology.size, self.topology
        free, with_cycle = tunable_options(options, graph), tunable_with_a_cycle(options, graph)
        is_split = all(each.splittable for each in per_agent(options.compressor, agents))
        load, kinds = Load(chunk_sizes(self.parameters, is_split)), _transformer(self.parameters)
        chooser = Chooser(options, free, with_cycle, graph, range(agents), agents, load, kinds)
        rates = self.link.uplinks or (self.link.bits_per_second,) * agents
        conditions = Conditions(
            step_seconds, tuple(r / 8 for r in rates), self.link.latency_seconds
        )
        if options.bit_budget is None:
            choice = chooser.best(conditions).choice
        else:
            choice = next(chooser.within(options.bit_budget, self.parameters)).choice
        chosen = replace(options, **choice)
        best = chooser.assess(chosen, conditions)
        bits = 8 * best.bytes_per_step / self.parameters
        # A round after every step, with all agents, is what the curve ends in.
        is_on_curve = chosen.cycle or (is_uniform(graph) and not choice)
        return Prediction(
            options={name: getattr(options, name) for name in free} | choice,
            step_seconds=best.step_seconds,
            budget_seconds=conditions.longest_step(options.overhead),
            bytes_per_step=round(best.bytes_per_step),
            bits=bits,
            loss_gap=loss_gap(bits, agents) if is_on_curve else None,
            remedies=self._remedies(options.bit_budget, bits, step_seconds, rates),
        )

    def _remedies(
        self, budget: float | None, bits: float, step_seconds: float, rates: Sequence[float]
    ) -> Remedies | None:
        agents = len(rates)
        needed = bits if budget else ENOUGH_BITS * messages_per_cycle(agents)
        rate = needed * self.parameters * HEADERS / step_seconds if step_seconds else 0.0
        if min(rates) >= rate or (not budget and bits >= needed):
            return None
        return Remedies(
            bits=needed,
            accumulation=math.ceil(rate / min(rates)),
            parameters=int(self.parameters * min(rates) / rate),
            bits_per_second=rate,
            slow_agents=[agent for agent, own in enumerate(rates) if own < rate],
        )

    def report(
        self,
        setting: Setting,
        step_seconds: float | None = None,
        tell: Callable[[str], None] = lambda stage: None,
    ) -> Report:
        """Compute every estimate for `setting`.

        `tell` is called with the name of each stage, because the stages take minutes on a large
        irregular graph.
        """
        topology, compressors = self.topology, per_agent(setting.compressor, self.topology.size)
        entries = chunk_sizes(self.parameters, all(c.splittable for c in compressors))[0]
        omega_of = {
            compressor: compressor.typical_omega(entries) for compressor in set(compressors)
        }
        omega = [omega_of[compressor] for compressor in compressors]
        options = Options(**vars(setting))
        variant = options.variant._asdict()
        tell("1 of 4, zeta's limit")
        limit = theory.max_zeta(topology, omega, **variant)
        tell("2 of 4, choosing zeta")
        zeta = options.rates(topology, omega).zeta
        tell("3 of 4, choosing beta")
        beta = theory.auto_rates(topology, omega, zeta, setting.beta, **variant).beta
        tell("4 of 4, beta's limit")
        beta_limit = theory.max_beta(topology, omega, zeta, **variant)
        is_stable = zeta < limit or limit == 1
        message, sent, received = self._traffic(setting)
        buffers = (2 if setting.overlap else 1) * (message + received).max()
        copies = 2 + setting.drift_correction + (setting.feedback_form == "residual")
        report: Report = {
            "agents": topology.size,
            "topology": topology.family or "custom",
            "edges": int(self._edges.sum()),
            "perron": topology.perron.tolist(),
            "spectral_gap": topology.spectral_gap,
            "omega": max(omega),
            "zeta": zeta,
            "max_zeta": limit,
            "drift_correction": bool(setting.drift_correction),
            "beta": beta,
            "max_beta": beta_limit,
            "stable": bool(is_stable and (beta < beta_limit or not setting.drift_correction)),
            "paper_bound": theory.paper_bound(topology, omega)._asdict(),
            "message_bytes": int(message.max()),
            "bytes_per_round": int(sent.max()),
            "wire_seconds_per_round": self.wire_seconds(setting),
            "ddp_seconds_per_step": self.ddp_seconds,
            "extra_memory_bytes": math.ceil(4 * copies * self.parameters + buffers),
        }
        if step_seconds is not None:
            best = self.recommend(step_seconds)
            report["wait_seconds_per_step"] = self.wait_per_step(setting, step_seconds)
            report["recommended"] = {
                "compressor": best.compressor,
                "local_steps": best.local_steps,
                "overlap": best.overlap,
                "wait_seconds_per_step": self.wait_per_step(best, step_seconds),
                "ddp_is_enough": self.ddp_seconds <= _TOLERATED_WAIT * step_seconds,
            }
        return report
