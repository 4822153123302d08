"""The ACTC part of a state dict."""

import copy
from collections.abc import Mapping
from typing import Any

from ..errors import CheckpointError
from ..transport.mesh import Mesh
from .node import Node

STATE_VERSION = 1

_KEYS = {"agent", "agents", "steps", "rounds", "local", "lineage", "totals", "buffers"}
_EXACT_KEYS = {"fingerprint", "digest", "zeta", "in_flight"}


def take(
    node: Node, mesh: Mesh, agents: int, totals: Mapping[str, float], exact: bool
) -> dict[str, Any]:
    """Without buffers, which only an `exact` state has, loading leads to a resync."""
    progress = node.progress
    snapshot: dict[str, Any] = {"version": STATE_VERSION, "agent": node.agent, "agents": agents}
    snapshot |= {"steps": progress.steps, "rounds": progress.rounds, "local": progress.local}
    snapshot |= {"lineage": node.lineage, "totals": dict(totals), "buffers": None}
    state, channel = node.state, node.channel
    catching_up = progress.rounds < progress.resume_round
    if exact and state and channel and mesh.peers and not catching_up and node.layout.follow():
        # Only this agent's own message is kept: it is sent again on resuming, so that saving
        # never has to wait for a neighbour.
        chunks = range(len(node.layout.chunks))
        in_flight = [channel.outbox(r, k).clone() for r in channel.in_flight for k in chunks]
        snapshot |= {"buffers": state.buffers(), "in_flight": in_flight, "zeta": node.wiring.zeta}
        snapshot |= {"fingerprint": node.fingerprint(mesh), "digest": node.layout.digest()}
    return snapshot


def check(snapshot: Any, agent: int, agents: int) -> None:
    if not isinstance(snapshot, Mapping) or "version" not in snapshot:
        raise CheckpointError("This is not an ACTC state. Load what state_dict() returned.")
    if snapshot["version"] != STATE_VERSION:
        raise CheckpointError(
            f"This ACTC state has version {snapshot['version']}, and this release reads version "
            f"{STATE_VERSION}. Upgrade actc_torch."
        )
    needed = _KEYS if snapshot.get("buffers") is None else _KEYS | _EXACT_KEYS
    if missing := sorted(needed - snapshot.keys()):
        raise CheckpointError(f"This ACTC state lacks {missing}. Load a whole state_dict().")
    if snapshot["agents"] == agents and snapshot["agent"] != agent:
        raise CheckpointError(
            f"This is the state of rank {snapshot['agent']}, loaded on rank {agent}. Each agent "
            "has a state of its own: save and load one per rank, as actc.save_checkpoint does. To "
            'start all agents from one rank\'s state, remove its "actc" entry first.'
        )


def is_current(snapshot: Mapping[str, Any], node: Node) -> bool:
    """Whether it was taken at this very point, as when a framework round-trips the state."""
    counters = ("steps", "rounds", "local")
    same = all(snapshot[name] == getattr(node.progress, name) for name in counters)
    return same and snapshot["lineage"] == node.lineage and snapshot["agent"] == node.agent


def adopt(snapshot: Mapping[str, Any], node: Node, agents: int) -> dict[str, Any]:
    """Move to the snapshot's position, and return a private copy for the next step to take up."""
    progress = node.progress
    progress.steps, progress.rounds = snapshot["steps"], snapshot["rounds"]
    progress.local, progress.last_active = snapshot["local"], snapshot["rounds"]
    progress.resume_round = progress.stop_round = 0
    return {**copy.deepcopy(dict(snapshot)), "agent": node.agent, "agents": agents}
