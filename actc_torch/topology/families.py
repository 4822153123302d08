"""Adjacency matrices of the named graph families, such as ring and torus, at any size."""

import math

import numpy as np

FAMILIES = (
    "directed-ring",
    "ring",
    "exponential",
    "expander",
    "torus",
    "star",
    "complete",
    "random",
)
DIRECTED = ("directed-ring", "exponential", "expander", "random")
MAX_AGENTS = 2048  # matrices are dense


def resolve_family(name: str, agents: int) -> str:
    if name == "auto":
        return "directed-ring" if agents <= 8 else "exponential"
    if name not in FAMILIES:
        raise ValueError(f"Unknown family {name!r}. Use auto or one of: {', '.join(FAMILIES)}.")
    return name


def family_edges(name: str, agents: int, seed: int) -> np.ndarray:
    if not isinstance(agents, int | np.integer) or not 1 <= agents <= MAX_AGENTS:
        raise ValueError(f"The agent count must be from 1 to {MAX_AGENTS}, not {agents}.")
    if name == "directed-ring":
        return _hops(agents, [1])
    if name == "ring":
        return _hops(agents, [1, -1])
    if name == "exponential":
        return _hops(agents, _powers_of_two(agents))
    if name == "expander":
        return _hops(agents, _fastest_hops(agents))
    if name == "torus":
        return _torus(agents)
    if name == "star":
        hub = np.arange(agents) == 0
        return hub[:, None] | hub
    if name == "complete":
        return np.ones((agents, agents), dtype=bool)
    return _random(agents, seed)


def _hops(agents: int, hops: list[int]) -> np.ndarray:
    distance = (np.arange(agents) - np.arange(agents)[:, None]) % agents
    return np.isin(distance, [hop % agents for hop in hops])


def _powers_of_two(agents: int) -> list[int]:
    return [2**k for k in range(int(agents - 1).bit_length())]


def _fastest_hops(agents: int) -> list[int]:
    """Choose the expander's hop lengths, so that the agents' disagreement decays fastest.

    Noise that enters every round leaves a disagreement of sum |lambda|^2 / (1 - |lambda|^2). The
    search starts from the exponential graph's hops, of which there are at least three. It moves one
    hop at a time to the length that minimises this sum.
    """
    if agents <= 4:
        return list(range(1, agents))
    hops, every = _powers_of_two(agents), np.arange(agents)
    waves = np.exp(2j * np.pi * np.outer(every, every[1 : agents // 2 + 1]) / agents)
    counts = np.where(2 * every[1 : agents // 2 + 1] == agents, 1, 2)  # of conjugate eigenvalues
    for turn in [*reversed(range(len(hops)))] * 2:
        others = [0, *hops[:turn], *hops[turn + 1 :]]
        squares = abs((waves[others].sum(0) + waves) / (len(hops) + 1)) ** 2
        left = squares / np.maximum(1 - squares, 1e-9) @ counts
        left[others] = np.inf
        # Near-ties go to the first hop, so that hosts which round differently choose alike.
        hops[turn] = int(np.argmax(left <= left.min() * (1 + 1e-6)))
    return hops


def _torus(agents: int) -> np.ndarray:
    """The squarest grid that fits. A prime count has only 1 x N, which is a ring."""
    rows = max(r for r in range(1, math.isqrt(agents) + 1) if agents % r == 0)
    columns = agents // rows
    down = np.kron(_hops(rows, [1, -1]), np.eye(columns, dtype=bool))
    return down | np.kron(np.eye(rows, dtype=bool), _hops(columns, [1, -1]))


def _random(agents: int, seed: int) -> np.ndarray:
    """A random cycle, which makes it strongly connected, and about ln(N) more edges per agent."""
    # RandomState's stream is frozen, so hosts with different NumPy versions build the same graph.
    generator = np.random.RandomState(seed % 2**32)
    edges = generator.random_sample((agents, agents)) < math.log(agents) / agents
    order = generator.permutation(agents)
    edges[order, np.roll(order, -1)] = True
    return edges
