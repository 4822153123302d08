"""Catching agents that disagree, before a message depends on it."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

from ..compression import Compressor
from ..topology import Topology
from ..transport.frames import WIRE_VERSION
from .layout import Layout
from .options import Options


def describe(
    options: Options, topology: Topology, compressors: Sequence[Compressor], layout: Layout
) -> dict[str, Any]:
    """Everything that all agents must have the same."""
    specs = [compressor.spec for compressor in compressors]
    weights = hashlib.sha256(topology.matrix.round(9).tobytes()).hexdigest()[:8]
    sizes = [[c.for_dtype(k.dtype).nbytes(k.size) for k in layout.chunks] for c in compressors]
    names = ("local_steps", "overlap", "error_feedback", "objective", "init", "seed", "on_failure")
    return {
        "wire format": WIRE_VERSION,
        "number of parameter tensors": len(layout.tensors),
        **{f"parameter {k}": shape for k, shape in enumerate(layout.description)},
        "topology": f"{topology.family or 'custom'} ({topology.size} agents, weights {weights})",
        "compressor": specs[0] if len(set(specs)) == 1 else specs,
        "zeta": options.zeta if options.zeta == "auto" else float(options.zeta),
        **{name: getattr(options, name) for name in names},
        "message sizes": fingerprint(sizes),
    }


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def by_value(values: Mapping[int, Any]) -> str:
    """Such as "3 on ranks [0, 2], 4 on ranks [1]"."""
    ranks: dict[str, list[int]] = {}
    for agent, value in values.items():
        ranks.setdefault(str(value), []).append(agent)
    return ", ".join(f"{value} on ranks {agents}" for value, agents in ranks.items())


def differ(values: Mapping[int, Any]) -> bool:
    first = next(iter(values.values()))
    return any(value != first for value in values.values())


def differences(settings: Mapping[int, Mapping[str, Any]]) -> str | None:
    lines: list[str] = []
    for name in {name: None for each in settings.values() for name in each}:
        values = {agent: each.get(name, "absent") for agent, each in settings.items()}
        if differ(values) and not (lines and name == "message sizes"):
            lines.append(f"  {name}: {by_value(values)}")
    if not lines:
        return None
    # A different model differs in every tensor, which would bury a different option.
    tensors = [line for line in lines if line.startswith("  parameter ")]
    shown = [line for line in lines if line not in tensors[4:]]
    advice = "Give every agent the same model (shapes and types), graph and options."
    return "\n".join(["The agents differ in:", *shown, advice])
