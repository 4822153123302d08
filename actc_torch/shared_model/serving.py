"""Serving the shared model to a newcomer, in the background and within the agent's budget.

A *newcomer* is an agent that is not a member of the job: it is new, restarted, or was cut off.
`fetching.py` has its side. A request names what it `asks` for:

    job        the settings, and what else a newcomer needs to cut the model into fragments
    lack       for each fragment, the bytes that the newcomer lacks
    fragments  for some fragments, the moves since the newcomer's version, or else the values
    listing    a checksum of each tensor that rounds do not exchange
    tensors    the values of such tensors
"""

import json
import weakref
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor

from .._utils.hashing import fingerprint
from ..cluster import copying
from ..optim.agent import handshake
from ..optim.agent.state import AgentState, SharedPipeline
from ..optim.tuning.chooser import allowed_bytes
from ..parameters.layout import boxes
from ..transport.base import LONGEST_ITEM, Reply
from ..transport.frames import ENVELOPE
from .fragments import Fragment
from .history import History
from .plan import Plan

#: The factor on the cycle while a newcomer catches up. It gets the bytes that this saves.
STRETCH = 2
_HEADROOM = 1.25  # the tuner leaves a fifth of a link unused


def name_of_cut(fragments: Iterable[Fragment]) -> str:
    return fingerprint(repr(list(fragments)))


class _Offer(NamedTuple):
    """What the training thread has made ready for the threads that serve."""

    plan: Plan
    spare_bytes: float  # in a step
    job: dict[str, Any]
    unexchanged: dict[str, Tensor]


class ModelServer:
    """Answers newcomers. Only `before_round` runs on the training thread."""

    def __init__(self, state: AgentState) -> None:
        self._state = weakref.ref(state)  # the endpoint outlives an agent that is dropped
        self._offer: _Offer | None = None

    def before_round(self, state: AgentState) -> None:
        if not isinstance(state.pipeline, SharedPipeline):
            self._offer = None
            return
        recursion, selection = state.pipeline.recursion, state.tensors.selection
        if self._offer is None or self._offer.plan is not recursion.plan:
            job = {
                "settings": handshake.settings(state),
                "claim": selection and selection.claim(),
                "ownership": state.config.options.ownership,
            }
            spare = _spare_bytes(state, recursion.plan, recursion.position)
            self._offer = _Offer(recursion.plan, spare, job, state.tensors.unexchanged())
        is_alone = recursion.plan.ownership.agents == 1
        state.allowance.grant(self._offer.spare_bytes, is_alone)

    def answer(self, request: dict[str, Any]) -> Reply:
        """It is empty if this agent has no shared model to give."""
        state, offer = self._state(), self._offer
        if not (state and offer and state.standing.is_current):
            return
        if not isinstance(pipeline := state.pipeline, SharedPipeline):
            return
        history, asks = pipeline.recursion.history, request["asks"]
        assert history is not None
        fragments = list(history.versions)
        if asks == "job":
            yield from _packed(state, offer.job | {"checkpoints": dict(state.checkpoints)})
        elif asks == "listing":
            yield from _packed(state, copying.listing(offer.unexchanged))
        elif asks == "tensors":
            for name, start, stop in request["items"]:
                for box in boxes(offer.unexchanged[name].detach(), start, stop):
                    data = copying.bytes_of(box).numpy().data
                    yield from state.allowance.paced(data, request["agent"])
        elif request["cut"] != name_of_cut(fragments):
            yield from _packed(state, []) if asks == "lack" else ()
        elif asks == "lack":
            yield from _packed(state, [*map(history.bytes_lacking, fragments, request["versions"])])
        else:
            for index, version in request["items"]:
                yield from _lacking(state, history, fragments[index], version, request["agent"])


def _spare_bytes(state: AgentState, plan: Plan, position: int) -> float:
    own, budget = plan.bytes_per_cycle(ENVELOPE)[position], state.config.given.bit_budget
    if budget is not None:
        return max(allowed_bytes(budget, plan.ownership.entries) - own / plan.cycle, 0)
    usual = max(own, sum(slot.nbytes for slot in plan.slots))  # alone, an agent sends nothing
    return (_HEADROOM * state.standing.stretch * usual - own) / plan.cycle


def _packed(state: AgentState, value: Any) -> Reply:
    data = zlib.compress(json.dumps(value).encode())
    state.allowance.charge(len(data))
    yield len(data)
    yield from (data[at : at + LONGEST_ITEM] for at in range(0, len(data), LONGEST_ITEM))


def _lacking(
    state: AgentState, history: History, fragment: Fragment, version: int | None, newcomer: int
) -> Reply:
    found, latest = history.lacking(fragment, version)
    head: list[Any]
    if isinstance(found, Tensor):
        head, data = [latest, None], found.numpy().data.cast("B")
    else:
        head = [latest, [[move.spec, move.seed, len(move.payload)] for move in found]]
        data = memoryview(b"".join(move.payload for move in found))
    state.allowance.charge(len(json.dumps(head)))
    yield head
    yield from state.allowance.paced(data, newcomer)
