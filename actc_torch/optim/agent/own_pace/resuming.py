"""Resuming at the own pace, where each agent has saved at a step of its own.

The job goes on from the state with the most training. Every other agent keeps its optimizer's
state, and fills the gaps of its shared model while the job runs. One that lacks much leaves for
that, and comes back as a newcomer.
"""

import os
from typing import Any

from ...._utils.ancestry import Ancestry, best_first
from ...._utils.announcing import announce
from ....cluster.process_group import ProcessGroup
from ....cluster.vitals import whose
from ....shared_model.log import checksum_of
from ....shared_model.own_pace.clock import EARLIER
from ....shared_model.own_pace.driver import OwnPaceModel
from ....shared_model.weights import HostCopy
from .. import methods, snapshot, starts
from ..snapshot import WHAT, Snapshot
from ..state import AgentState

_SMALL_MODEL = 2**22  # bytes, which a member can fetch in a moment


def begin(state: AgentState, group: ProcessGroup, saved: Snapshot | None) -> bool:
    """Collective: go on as the agents are, or from what they have loaded. True if it is behind."""
    progress, tensors = state.progress, state.tensors
    if not any(group.gather(bool(saved and saved.rounds), WHAT).values()):
        snapshot.begin(state, group, None)
        return False
    if tensors.selection:
        tensors.selection.include(saved.trained or () if saved else ())
    tensors.agree(group, WHAT)
    token = starts.greet(state, group, WHAT)[group.members[0]].token
    shared = saved and snapshot.saved_shared_model(state, saved)
    has_log = bool(shared and saved and saved.clock)
    shared = shared or HostCopy.of_parameters(tensors.layout)
    own: dict[str, Any] = {"checksums": [*map(checksum_of, shared.flat)]}
    if saved and not saved.is_lent:
        ancestry = Ancestry.from_json(saved.ancestry, saved.steps).at(saved.steps)
        own |= {"ancestry": ancestry.to_json(), "clock": saved.clock or {}, "choice": saved.choice}
    told = group.gather(own, WHAT)
    held = {k: [Ancestry.from_json(each["ancestry"])] for k, each in told.items() if len(each) > 1}
    best = best_first(held)[0]
    donor = told[min(agent for agent, (each,) in held.items() if each.is_same(best))]
    behind = [agent for agent, each in told.items() if each["checksums"] != donor["checksums"]]
    if int(os.environ.get("LOCAL_RANK", group.agent)) == 0:
        fetching = f" Agents {behind} fetch what they lack, while the others train.{whose(behind)}"
        newest = f"the job resumes from step {best.step}, the newest that any agent has saved."
        announce(__name__, f"actc: {newest}{fetching * bool(behind)}")
    # Each file has its fragments' last moves, and those reach back by one cycle.
    recent = best.step - (donor["choice"] or {}).get("cycle", state.config.given.cycle)
    near = [k for k, (each,) in held.items() if best.holds(each) and each.step >= recent]
    state.standing.fetchers = {*behind} - {*near} if tensors.layout.nbytes > _SMALL_MODEL else set()

    clock = state.clock
    clock.founders = donor["clock"].get("founders", state.config.placement.founders)
    clock.set({EARLIER: best.step * clock.founders})
    state.dealer.resume(donor["clock"].get("dealt", {}))
    progress.steps = progress.rounds = best.step
    progress.ancestry = best.dropping(each for (each,) in held.values()).fork(token, clock.founders)
    methods.release(state)
    state.last_start.note(token, "resumed")
    state.standing.stretch, state.config.may_stack = 1, True
    if state.config.given.bit_budget is not None:
        progress.choice = methods.choice_within_budget(state, group)
    elif "cycle" in (donor["choice"] or {}):
        progress.choice = donor["choice"]
    model = methods.build(state, group)
    assert isinstance(model, OwnPaceModel)
    model.start_at(shared)
    if has_log and saved and saved.exact:
        model.restore(saved.exact.buffers)
    model.restore_start()
    if group.agent in behind:
        model.leave()
        with model.replica() as replica:
            replica.may_ask = group.agent not in state.standing.fetchers
    methods.install(state, group, model)
    state.standing.is_current = group.agent not in behind
    state.standing.is_fetching = group.agent in state.standing.fetchers
    return group.agent in behind
