"""How a newcomer gets the shared model without stopping the job.

1. It starts from the best copy that it has: its old state, a checkpoint, or its model's weights.
2. While the members train, it fetches what that copy lacks. The model moves meanwhile, so it makes
   further passes, each shorter than the last.
3. It asks to join. The members regroup, and wait for one last short pass.
"""

import functools
import json
import math
import time
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..cluster import agreement, copying
from ..cluster.membership.elastic import ElasticMembership
from ..compression.packing import from_bytes
from ..errors import MembershipError, MismatchError
from ..optim.agent import building, handshake
from ..optim.agent.selection import Claim
from ..optim.agent.snapshot import read_shared_model
from ..optim.agent.state import AgentState, SharedPipeline
from ..parameters.layout import boxes
from .fetching import Item, Meter, Reader, Sources
from .plan import Ownership
from .replica import Replica
from .serving import name_of_cut
from .storage import HostCopy

_FEW_BYTES = 2**15  # which the members can wait for on any link
_SMALL_LACK = 1 / 8  # in bits an entry: about two turns' moves
_QUICK_PASS, _RETRY = 1.0, 0.5  # seconds
_SLICE = 2**20  # entries


def catch_up(state: AgentState, membership: ElasticMembership) -> None:
    """Steps 1 and 2. It returns at once unless a job with a shared model is running."""
    timeout, meter = state.config.given.timeout, Meter(membership.agent)
    was_quick, whole_at = False, time.monotonic()
    while True:
        sources = Sources(membership, membership.running_members(), timeout)
        if (lack := _find_lack(state, sources)) is None:
            return
        replica, began = state.replica, time.monotonic()
        assert replica is not None
        whole_at = whole_at if sources.unreachable else began
        small_lack = max(_SMALL_LACK * state.tensors.layout.size / 8, _FEW_BYTES)
        if not replica.has_the_rest:
            _fetch_the_rest(state, sources, meter, sum(lack))
            time.sleep(0 if replica.has_the_rest else _RETRY)
        elif sum(lack) > small_lack and not was_quick:
            meter.expect(sum(lack))
            is_complete = _fetch(replica, sources, lack, meter, math.inf)
            was_quick = is_complete and time.monotonic() - began < _QUICK_PASS
            time.sleep(0 if is_complete else _RETRY)
        elif not sources.unreachable:
            meter.finish()
            return
        elif began - whole_at > 3 * timeout:  # to ask for a place would only stall the members
            raise MembershipError(
                f"Agent {membership.agent} cannot reach agents {sorted(set(sources.unreachable))}. "
                f"{membership.endpoint.advice}"
            )
        else:
            was_quick = False
            time.sleep(_RETRY)


def fetch_last_moves(state: AgentState, membership: ElasticMembership, current: list[int]) -> bool:
    """Step 3, while the `current` members wait. False if it would take too long."""
    sources = Sources(membership, current, state.config.given.timeout)
    lack, replica = _find_lack(state, sources, tries_checkpoints=False), state.replica
    if lack is None or replica is None:
        return False
    is_complete = _fetch(replica, sources, lack, Meter(membership.agent), replica.patience)
    replica.patience *= 1 if is_complete else 2
    return is_complete and None not in replica.versions.values()


def _ask_lack(replica: Replica | None, sources: Sources) -> list[int] | None:
    """It is empty if the job has other fragments, and None if it has no shared model."""
    versions = replica.versions if replica else {}
    answers = sources.ask_all(asks="lack", cut=name_of_cut(versions), versions=[*versions.values()])
    sources.members = [member for member, lack in answers.items() if lack] or sources.members
    return min(answers.values(), key=lambda lack: (not lack, sum(lack)), default=None)


def _fetch(
    replica: Replica, sources: Sources, lack: list[int], meter: Meter, seconds: float
) -> bool:
    cut = name_of_cut(replica.versions)
    return sources.fetch(replica.items(lack), meter.count, seconds, asks="fragments", cut=cut)


def _find_lack(
    state: AgentState, sources: Sources, tries_checkpoints: bool = True
) -> list[int] | None:
    """The bytes that each fragment lacks. It makes a replica first, if there is none that fits."""
    if (lack := _ask_lack(state.replica, sources)) != []:
        return lack
    if not (job := sources.ask(sources.members[0], asks="job")):
        return None
    tries_checkpoints &= state.replica is None
    replica = _make_replica(state, job, sources.members[0])
    if (lack := _ask_lack(replica, sources)) and tries_checkpoints:
        saved = _from_a_checkpoint(state, replica)
        if saved and (other := _ask_lack(saved, sources)) and sum(other) < sum(lack):
            state.replica, lack = saved, other
    return lack or None


def _from_a_checkpoint(state: AgentState, like: Replica) -> Replica | None:
    """From the newest of the job's checkpoints that this host has."""
    for path in reversed(state.checkpoints.values()):
        if flat := read_shared_model(path, like.shared.flat):
            saved = Replica(HostCopy(state.tensors.layout, flat), state.config.compressors[0])
            saved.track(like.versions)
            return saved
    return None


def _make_replica(state: AgentState, job: dict[str, Any], member: int) -> Replica:
    """Take the job's choice of parameters, and its cut into fragments."""
    tensors, config, before = state.tensors, state.config, state.tensors.layout.description
    held = state.replica.shared if state.replica else None
    if isinstance(state.pipeline, SharedPipeline):
        held = state.pipeline.recursion.shared
    state.standing.is_current, state.channel = False, None
    building.release(state)
    if tensors.selection and job["claim"]:
        tensors.selection.agree({member: Claim(*job["claim"])})
        tensors.track(*tensors.selection.split())
    own = json.loads(json.dumps(handshake.settings(state)))  # as they would arrive
    settings = {member: job["settings"], config.placement.agent: own}
    if problem := agreement.differences(dict(sorted(settings.items()))):
        raise MismatchError(problem)
    if held is None or tensors.layout.description != before:
        held = HostCopy.of_parameters(tensors.layout)
    state.checkpoints = {int(agent): path for agent, path in job["checkpoints"].items()}
    agents, compressor = config.placement.founders, config.compressors[0]
    state.replica = Replica(held, compressor)
    cut = Ownership(building.tensor_kinds(state), compressor, agents, [0], job["ownership"])
    state.replica.track(cut.owners)
    return state.replica


def _fetch_the_rest(state: AgentState, sources: Sources, meter: Meter, to_follow: int) -> None:
    """Frozen weights and buffers, where they differ from a member's."""
    assert state.replica is not None
    tensors = state.tensors.unexchanged()
    theirs = sources.ask(sources.members[0], state.config.given.timeout, asks="listing")
    items = _differing(tensors, theirs or {})
    if (nbytes := sum(item.nbytes for item in items)) > _FEW_BYTES:
        meter.expect(nbytes + to_follow)
        if not sources.fetch(items, meter.count, math.inf, asks="tensors"):
            return
    state.replica.has_the_rest = theirs is not None


def _differing(tensors: Mapping[str, Tensor], theirs: copying.Listing) -> list[Item]:
    def take(tensor: Tensor, start: int, stop: int, reader: Reader) -> None:
        for box in boxes(tensor.detach(), start, stop):
            box.copy_(from_bytes(reader.read(box.nbytes), box.dtype).view(box.shape))

    items = []
    for name, (kind, checksum) in copying.listing(tensors).items():
        if name in theirs and theirs[name][0] == kind and theirs[name][1] != checksum:
            tensor = tensors[name]
            for start in range(0, tensor.numel(), _SLICE):
                stop = min(start + _SLICE, tensor.numel())
                taker = functools.partial(take, tensor, start, stop)
                items.append(Item([name, start, stop], (stop - start) * tensor.itemsize, taker))
    return items
