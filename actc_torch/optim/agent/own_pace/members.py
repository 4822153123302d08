"""A change of members at the own pace: what they pass on to each other, and the term that follows.

Nobody waits for a newcomer. It enters the term with the copy that it has fetched, fills its last
gaps as any member would, and owns nothing until then.
"""

import logging
import secrets
from collections.abc import Mapping
from typing import Any

from ...._utils.ancestry import Ancestry
from ....cluster.process_group import ProcessGroup
from ....cluster.vitals import whose
from ....shared_model.own_pace.replica import OwnReplica
from .. import methods, recovery
from ..state import AgentState
from .agenda import Agenda
from .leasing import Grant

logger = logging.getLogger(__name__)


def describe_job(state: AgentState, grant: Grant) -> dict[str, Any]:
    progress = state.progress
    return {
        "agents": state.config.placement.agent_count,
        "founders": state.clock.founders,
        "counts": list(state.clock.counts.items()),
        "dealt": state.dealer.totals(),
        "ancestry": progress.ancestry.at(progress.steps).to_json(),
        "records": dict(progress.records),
        "shared": {name: dict(values) for name, values in list(progress.shared.items())},
        "lineage": state.last_start.lineage,
        "token": secrets.token_hex(8),
        "grant": vars(grant),
    }


def learn_of_job(state: AgentState, told: Mapping[int, Agenda]) -> Grant:
    """Take in what the members have described. Returns the first one's grant."""
    progress, clock = state.progress, state.clock
    current = [each for each in told.values() if each.is_current]
    first = current[0].job
    state.config.grow(max(each.job["agents"] for each in told.values()))
    if not state.standing.is_current:
        clock.set({})
        state.dealer.forget()
        state.last_start.lineage = first["lineage"]
    clock.founders = first["founders"]
    for each in current:
        clock.merge(dict(each.job["counts"]))
        state.dealer.merge(each.job["dealt"])
    progress.records = progress.records | first["records"]
    for each in told.values():
        for name, values in each.job["shared"].items():
            progress.shared[name] = values | progress.shared.get(name, {})
    # The loops step on meanwhile, and a checkpoint from then must count as one of the old branch.
    last = max(each.steps for each in current) + state.config.options.cycle
    dropped = [Ancestry.from_json(e.job["ancestry"]) for e in told.values() if not e.is_current]
    ancestry = Ancestry.from_json(first["ancestry"]).at(last).dropping(dropped)
    progress.ancestry = ancestry.fork(first["token"], clock.founders)
    return Grant(**first["grant"])


def begin_term(state: AgentState, group: ProcessGroup, grant: Grant) -> None:
    """Collective. A newcomer that has no method yet runs it in its loop's thread."""
    config, model = state.config, state.own_paced
    state.progress.retunings += grant.choice != state.progress.choice
    state.standing.stretch, state.progress.choice = grant.stretch, grant.choice
    config.adopt(grant.choice, grant.stretch)
    kinds = model.lease.plan.ownership.kinds if model else methods.tensor_kinds(state)
    topology = config.graph_among(grant.counted, config.options)
    lease = methods.make_lease(state, kinds, grant.counted, grant.spared, topology)
    if model is None:
        assert state.newcomer and isinstance(state.newcomer.replica, OwnReplica)
        model = methods.new_own_paced(state, group, lease, topology)
        model.start_at(state.newcomer.replica)
        model.restore_start()
        state.progress.cancel_resync()
        state.method, state.standing.is_fetching = model, False
        recovery.offer(state, 0)
    if not state.standing.is_current:
        model.leave()  # the job may have had a start since the copy was fetched
    model.begin_term(group, lease, topology)
    state.newcomer = None


def log_change(state: AgentState, before: list[int], now: list[int]) -> None:
    """`before` is empty for a newcomer."""
    lost, new = sorted(set(before) - set(now)), sorted(set(now) - set(before))
    expected, state.standing.fetchers = state.standing.fetchers, state.standing.fetchers - {*new}
    if before and lost and not new and expected.issuperset(lost):
        return
    change = ", ".join(f"{word} {who}" for word, who in (("lost", lost), ("gained", new)) if who)
    logger.warning(
        "Agent %d, step %d: %s; training goes on with agents %s.%s", state.config.placement.agent,
        state.clock.steps(), (change or "reconnected") if before else "rejoined", now,
        whose([*lost, *new] if before else []),
    )  # fmt: skip
