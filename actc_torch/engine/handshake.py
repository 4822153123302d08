"""Catching agents that disagree, before a message depends on it."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cluster.process_group import ProcessGroup
from ..compression import Compressor
from ..errors import MismatchError
from ..options import DECLARATIONS, Options
from ..parameters.layout import Layout
from ..topology import Topology
from ..transport.frames import WIRE_VERSION

#: JSON values that all agents must have the same, under names that an error can show.
Settings = dict[str, object]

DECODING = "decoding"
_ROUNDING = 1e-4  # processors may differ by this much in it


@dataclass
class Greeting:
    """What an agent tells the others before a time-0 exchange."""

    settings: Settings
    digests: list[int | None]  # of the exchanged tensors, and of the frozen ones
    token: str  # the first member's names this start
    position: int | str
    obstacle: str | None  # why it cannot go on without a resync
    adopts: bool  # whether it takes the donor's values
    holding: str  # as in `Progress`
    choice: dict[str, Any]  # likewise


def greet(mesh: ProcessGroup, own: Greeting, what: str) -> dict[int, Greeting]:
    greetings = {agent: Greeting(**each) for agent, each in mesh.gather(vars(own), what).items()}
    if problem := differences({agent: each.settings for agent, each in greetings.items()}):
        raise MismatchError(problem)
    return greetings


def describe(
    options: Options, topology: Topology, compressors: Sequence[Compressor], layout: Layout
) -> Settings:
    """Saved states hold a fingerprint of this, so its names and their order must stay."""
    specs = [compressor.spec for compressor in compressors]
    weights = hashlib.sha256(topology.matrix.round(9).tobytes()).hexdigest()[:8]
    sizes = [[c.for_dtype(k.dtype).nbytes(k.size) for k in layout.chunks] for c in compressors]
    resolved = {
        "topology": f"{topology.family or 'custom'} ({topology.size} agents, weights {weights})",
        "compressor": specs[0] if len(set(specs)) == 1 else specs,
    }
    return {
        "wire format": WIRE_VERSION,
        "number of parameter tensors": len(layout.tensors),
        **{f"parameter {k}": shape for k, shape in enumerate(layout.description)},
        **options.agreed() | resolved,
        "message sizes": fingerprint(sizes),
    }


def of_the_state(settings: Settings) -> Settings:
    """Without the options that may change from one run to the next."""
    passing = [name for name, each in DECLARATIONS.items() if each.scope != "state"]
    return {name: value for name, value in settings.items() if name not in passing}


def fingerprint(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def by_value(values: Mapping[int, object]) -> str:
    """Such as "3 on ranks [0, 2], 4 on ranks [1]"."""
    ranks: dict[str, list[int]] = {}
    for agent, value in values.items():
        ranks.setdefault(str(value), []).append(agent)
    return ", ".join(f"{value} on ranks {agents}" for value, agents in ranks.items())


def differ(values: Mapping[int, object]) -> bool:
    first = next(iter(values.values()))
    return any(value != first for value in values.values())


def differences(settings: Mapping[int, Settings]) -> str | None:
    lines: list[str] = []
    for name in {name: None for each in settings.values() for name in each}:
        values = {agent: each.get(name, "absent") for agent, each in settings.items()}
        if name != DECODING and differ(values) and not (lines and name == "message sizes"):
            lines.append(f"  {name}: {by_value(values)}")
    if not lines:
        return _other_decoding(settings)
    # A different model differs in every tensor, which would bury a different option.
    tensors = [line for line in lines if line.startswith("  parameter ")]
    shown = [line for line in lines if line not in tensors[4:]]
    advice = "Give every agent the same model (shapes and types), graph and options."
    return "\n".join(["The agents differ in:", *shown, advice])


def _other_decoding(settings: Mapping[int, Settings]) -> str | None:
    first = next(iter(settings))
    if not (odd := [k for k in settings if not are_alike(settings[first], settings[k])]):
        return None
    return (
        f"Ranks {odd} decode a fixed message differently from rank {first}. Install the same "
        "version of actc_torch on every host. If they have it, delete Numba's cache there (the "
        "package's __pycache__ folders, or NUMBA_CACHE_DIR)."
    )


def are_alike(one: Settings, other: Settings) -> bool:
    ours, theirs = (np.asarray(each.get(DECODING, [])) for each in (one, other))
    is_close = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=_ROUNDING)
    return is_close and one | {DECODING: None} == other | {DECODING: None}
