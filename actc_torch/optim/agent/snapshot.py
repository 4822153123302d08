"""The format of an agent's own part of a state dict, which is under the key "actc"."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

from torch import Tensor

from ..._utils import archive
from ...errors import CheckpointError
from .statistics import Totals

STATE_VERSION = 2  # version 1 lacks `ancestry`
NOBODY = -1  # in place of an agent, for a state that any may load


@dataclass
class Exact:
    """What an agent needs to go on as if it had never stopped."""

    #: Those of a checkpoint stay in its file until the first step, when the old ones are gone.
    buffers: Sequence[Tensor | archive.Stored]
    #: Only this agent's own messages are kept: they are sent again on resuming, so that saving
    #: never has to wait for a neighbour.
    in_flight: Sequence[Tensor | archive.Stored]
    zeta: float
    fingerprint: str  # of the settings and the members; empty in a borrowed state
    digest: int | str | None  # of the parameters
    beta: float = 0.0
    #: The side channel's state, if it has any.
    side: dict[str, Any] | None = None


@dataclass
class Snapshot:
    """An agent's saved state. The names of its fields are the keys of a stored format."""

    agent: int
    agents: int
    steps: int
    rounds: int
    local: int
    lineage: str
    totals: Totals
    #: Without it, loading leads to a resync.
    exact: Exact | None = None
    #: Which parameters are exchanged, if the loop has frozen or unfrozen any.
    trained: list[bool] | None = None
    #: The options that the tuner has set, if any.
    choice: dict[str, Any] | None = None
    #: An `Ancestry` as JSON.
    ancestry: dict[str, Any] | None = None

    def to_dict(self) -> dict[str, Any]:
        """Tensors and primitives alone."""
        flat = {"version": STATE_VERSION, **vars(self), "totals": dict(vars(self.totals))}
        del flat["exact"]
        flat |= archive.in_memory(vars(self.exact)) if self.exact else {"buffers": None}
        for name in ("trained", "choice", "side", "ancestry"):
            if flat.get(name) is None:
                flat.pop(name, None)
        return flat

    @classmethod
    def from_dict(cls, state: Any, agent: int, agents: int) -> "Snapshot":
        """Check that `state` is whole, and that this agent may use it."""
        if not isinstance(state, Mapping) or "version" not in state:
            raise CheckpointError("This is not an ACTC state. Load what state_dict() returned.")
        if state["version"] not in range(1, STATE_VERSION + 1):
            raise CheckpointError(
                f"This ACTC state has version {state['version']}, and this release reads up to "
                f"{STATE_VERSION}. Upgrade actc_torch."
            )
        is_exact = state.get("buffers") is not None
        needed = _required(cls) | (_required(Exact) if is_exact else {"buffers"})
        if missing := sorted(needed - state.keys()):
            raise CheckpointError(f"This ACTC state lacks {missing}. Load a whole state_dict().")
        # Frameworks save rank 0's for all. Any other is a mix-up.
        if state["agents"] == agents and state["agent"] not in (agent, 0, NOBODY):
            raise CheckpointError(
                f"This is the state of rank {state['agent']}, loaded on rank {agent}. Each agent "
                "has a state of its own: save and load one per rank, as actc.save_checkpoint does, "
                "or else load rank 0's on all."
            )
        exact = Exact(**_fields_of(Exact, state)) if is_exact else None
        values = _fields_of(cls, state)
        values.update(totals=Totals(**state["totals"]), exact=exact)
        return cls(**values)


def read_shared_model(path: str, like: Sequence[Tensor]) -> list[Tensor] | None:
    """What may be the shared model in a checkpoint file, if that is on this host and fits."""
    with contextlib.suppress(CheckpointError, OSError, LookupError, TypeError, AttributeError):
        if Path(path).suffix == ".ckpt" and Path(path).is_file():
            contents = archive.read_lazily(Path(path), is_checked=False)
            optimizer = contents.get("optimizer") or contents["optimizers"][0]
            stored = optimizer["actc"]["buffers"][: len(like)]
            if len(stored) == len(like) and all(map(archive.Stored.fits, stored, like)):
                return archive.in_memory(stored)
    return None


def _required(record: type) -> set[str]:
    return {f.name for f in fields(record) if f.default is f.default_factory is MISSING}


def _fields_of(record: type, state: Mapping[str, Any]) -> dict[str, Any]:
    return {f.name: state[f.name] for f in fields(record) if f.name in state}
