"""Agreeing on the checkpoint to resume from, and getting every agent a file of it."""

import contextlib
import io
import logging
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from ..._utils.ancestry import Ancestry, best_first, why_preferred
from ...cluster.vitals import whose
from ...errors import CheckpointError
from ..optimizer import ACTCOptimizer
from .contents import Contents, NewerFormatError
from .folder import Folder

logger = logging.getLogger(__name__)


class _Reading(NamedTuple):
    """What the agents have found in their files of one checkpoint."""

    checkpoint: Ancestry
    own: Contents | None
    path: Path | None
    reports: dict[int, dict[str, Any]]
    is_readable: bool  # by some agent; this and the next hold for all processes of a node
    problem: str | None  # why it is not whole


class Survey:
    """The checkpoints that all agents see in a folder. To build it is collective."""

    def __init__(self, place: Folder, optimizer: ACTCOptimizer) -> None:
        self._optimizer, self._placement = optimizer, optimizer._tracker.placement
        files = place.files()
        self._paths: dict[tuple[str, int], dict[int, Path]] = defaultdict(dict)
        seen: list[Ancestry] = []
        for each in files:
            if each.ancestry:
                self._paths[each.ancestry.name, each.step][each.agent] = each.path
                seen.append(each.ancestry)
        listed = [[a.to_json(), len(self._paths[a.name, a.step])] for a in best_first({0: seen})]
        damage = [
            [each.step, str(each.problem), isinstance(each.problem, NewerFormatError)]
            for each in files
            if each.problem
        ]
        told = optimizer.gather([listed, damage, sorted(place.partly_saved())])
        self._held = {
            agent: [a for value, count in each[0] for a in [Ancestry.from_json(value)] * count]
            for agent, each in told.items()
        }
        self._damage = [entry for each in told.values() for entry in each[1]]
        self._partly_saved = {step for each in told.values() for step in each[2]}
        #: In the order in which they are tried.
        self.checkpoints = best_first(self._held)
        self.is_empty = not (self.checkpoints or self._damage)

    def choose(self) -> tuple[Contents, bool] | None:
        """Collective: this agent's contents, and whether every agent has found its own file."""
        fatal = self._placement.gather([problem for _, problem, is_new in self._damage if is_new])
        if problem := next((problem for each in fatal for problem in each), None):
            raise CheckpointError(problem)
        order, agent = self._order(), self._optimizer.communicator
        for index, checkpoint in enumerate(order):
            reading = self._read(checkpoint)
            if not reading.is_readable:
                _skip(checkpoint.step, reading.problem)
                continue
            older = order[index + 1 :]
            if agent.options.pace == "own" and agent.world_size > 1:
                return self._each_its_own(reading, older) or self.choose()
            if reading.problem and (before := self._whole_one_before(reading, older)):
                _skip(checkpoint.step, reading.problem)
                reading = before
            if (found := self._hand_out(reading)) is None:
                return self.choose()  # the agent that was to send its file is lost
            for step, problem in {step: problem for step, problem, _ in self._damage}.items():
                if step > order[0].step and not agent.is_late:
                    _skip(step, problem)
            if not agent.is_late:
                self._explain(reading.checkpoint, checkpoint)
            return found
        return None

    def _order(self) -> list[Ancestry]:
        agent = self._optimizer.communicator
        if agent.is_late:  # the running job's model wins over any file
            job = agent.ancestry
            if lacking := [each.step for each in self.checkpoints if not job.holds(each)]:
                logger.warning(
                    "Agent %d takes the model of the running job, which is at step %d. That lacks "
                    "some of the training in this host's checkpoint of step %d, so the checkpoint "
                    "is kept. To go on from it instead, stop the job, and resume from that "
                    "checkpoint alone.",
                    agent.rank, job.step, max(lacking),
                )  # fmt: skip
            return list(filter(job.holds, self.checkpoints))
        # The processes of a node each have branches of their own, and follow the first one's steps.
        rest, order = list(self.checkpoints), []
        for step in self._placement.gather([each.step for each in rest])[0]:
            same = [k for k, each in enumerate(rest) if each.step == step]
            order.append(rest.pop(same[0]) if same else Ancestry.begin().at(step))
        return order

    def _whole_one_before(self, newest: _Reading, older: list[Ancestry]) -> _Reading | None:
        """Going back by one checkpoint buys the same agents an exact resume. More would lose much.

        If the job knew that an agent could not write, the whole one may be far older.
        """
        damaged, ranks = newest.checkpoint, list(newest.reports)
        is_near = bool(older) and damaged.holds(older[0]) and damaged.step not in self._partly_saved
        is_near = is_near and not {*self._holders(damaged)}.isdisjoint(self._holders(older[0]))
        is_near &= all(each.get("members", ranks) == ranks for each in newest.reports.values())
        if not all(self._placement.gather(is_near)):
            return None
        reading = self._read(older[0])
        is_exact = all(each.get("owner") == rank for rank, each in reading.reports.items())
        return reading if all(self._placement.gather(is_exact)) and not reading.problem else None

    def _read(self, checkpoint: Ancestry) -> _Reading:
        # With another agent count, or after ranks moved between hosts, another rank's file must do.
        files, rank = self._paths[checkpoint.name, checkpoint.step], self._optimizer.rank
        owners = sorted(files)
        first = rank if rank in files else owners[rank % len(owners)] if owners else None
        own, path, report = None, None, dict[str, Any]()
        for owner in sorted(owners, key=lambda owner: owner != first):
            try:
                own, path = Contents.read(files[owner], lazily=True), files[owner]
            except CheckpointError as error:
                report["problem"] = str(error)
                continue
            report |= {"owner": owner, "members": own.members, "lineage": own.lineage}
            report["seen"] = owners
            break
        reports = self._optimizer.gather(report)
        verdict = any("owner" in each for each in reports.values()), _what_is_wrong(reports)
        are_readable, problems = zip(*self._placement.gather(verdict), strict=True)
        problem = next(filter(None, problems), None)
        return _Reading(checkpoint, own, path, reports, all(are_readable), problem)

    def _each_its_own(self, best: _Reading, older: list[Ancestry]) -> tuple[Contents, bool] | None:
        """At the own pace, one agent takes the best file. The others take their host's latest."""
        optimizer, rank, own = self._optimizer, self._optimizer.rank, best.own
        readers = {k: report["owner"] for k, report in best.reports.items() if "owner" in report}
        donor = min(readers, key=lambda agent: (readers[agent] != agent, agent))
        is_needed = rank == donor and not optimizer.communicator.is_late
        if readers.get(rank) != rank and not is_needed:
            own = self._latest_here([a for a in older if a.run == best.checkpoint.run], own)
        owners = optimizer.gather(own and own.agent)
        if None in owners.values():
            data = best.own.lend(with_weights=False) if best.own and rank == donor else None
            if (data := optimizer.communicator.broadcast(data, donor)) is None:
                return None
            own = own or Contents.read(io.BytesIO(data), lazily=True)
        assert own is not None
        return own, all(agent == owner for agent, owner in owners.items())

    def _latest_here(self, older: list[Ancestry], found: Contents | None) -> Contents | None:
        """In a shared folder that is this rank's file. A host's own may have had another rank."""
        rank = self._optimizer.rank
        for each in older:
            files = self._paths[each.name, each.step]
            for owner in (
                sorted(files, key=lambda k: k != rank) if not found or rank in files else ()
            ):
                with contextlib.suppress(CheckpointError):
                    contents = Contents.read(files[owner], lazily=True)
                    if owner == rank:
                        return found if found and found.lineage != contents.lineage else contents
                    found = found or contents
        return found

    def _hand_out(self, reading: _Reading) -> tuple[Contents, bool] | None:
        optimizer, reports, own = self._optimizer, reading.reports, reading.own
        donor = min(agent for agent, report in reports.items() if "owner" in report)
        lacking = [k for k in reports if reports[k].get("lineage") != reports[donor]["lineage"]]
        if lacking:
            data = None
            if own and reading.path and optimizer.rank == donor:  # rounds need the whole file
                data = own.lend(with_weights=True) if own.places else reading.path.read_bytes()
            if (data := optimizer.communicator.broadcast(data, donor)) is None:
                return None
            if optimizer.rank in lacking:
                own = Contents.read(io.BytesIO(data), lazily=True)
        assert own is not None
        borrowers = [k for k in reports if k in lacking or reports[k]["owner"] != k]
        if borrowers and not optimizer.communicator.is_late:
            step = reading.checkpoint.step
            borrowing = f"Ranks {borrowers} resume from another rank's file of step {step}"
            _warn(f"{borrowing}, by a resync.{whose(borrowers)}")
        return own, not borrowers

    def _explain(self, chosen: Ancestry, tried: Ancestry) -> None:
        """Say why the job goes on from one branch's last checkpoint, and not from another's."""
        for other in self.checkpoints:
            is_tip = not any(each.holds(other) for each in self.checkpoints if each is not other)
            if is_tip and not (chosen.holds(other) or other.is_same(tried)):
                logger.warning(
                    "The job resumes from step %d, on agents %s, and not from step %d, on agents "
                    "%s, because %s. Both are kept.",
                    chosen.step, self._holders(chosen), other.step, self._holders(other),
                    why_preferred(chosen, other),
                )  # fmt: skip

    def _holders(self, checkpoint: Ancestry) -> list[int]:
        return [agent for agent, held in self._held.items() if any(map(checkpoint.is_same, held))]


def _what_is_wrong(reports: dict[int, dict[str, Any]]) -> str | None:
    if problems := [report["problem"] for report in reports.values() if "problem" in report]:
        return str(problems[0])
    if not (readers := [report for report in reports.values() if "owner" in report]):
        return "some of its files are missing or damaged"
    if len({report["lineage"] for report in readers}) != 1:
        return "its files come from different runs"
    members, seen = readers[0]["members"], {rank for report in readers for rank in report["seen"]}
    # Fewer agents than before need, and on their own disks may have, only as many files.
    if len(seen & set(members)) < min(len(members), len(reports)):
        return f"the files of ranks {sorted(set(members) - seen)} are missing or damaged"
    return None


def _skip(step: int, problem: str | None) -> None:
    _warn(f"Skipping the checkpoint of step {step}: {problem}.")


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=6)
