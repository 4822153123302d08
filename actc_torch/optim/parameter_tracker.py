"""Keeping an agent in line with whatever a training loop does to its optimizer's parameters."""

import contextlib
import secrets
import time
import warnings
from collections.abc import Iterator

from torch import nn
from torch.optim import Optimizer

from ..cluster.node.placement import Placement
from ..corrections.inner import InnerCorrections
from ..engine.communicator import ACTCCommunicator
from ..engine.state import Trainee
from ..errors import ACTCError
from ..options import Options
from ..parameters.selection import Selection, parameters_of
from .inner import checks
from .inner.elastic import Elastic
from .inner.step import InnerStep, never_compiled
from .inner.weight_copies import Copies, is_in_training_mode
from .load_detector import Jumps

#: For each open `averaged()` in this process, the `id` of its tensors.
being_averaged: list[set[int]] = []


class ParameterTracker:
    def __init__(self, optimizer: Optimizer, options: Options, model: nn.Module | None) -> None:
        self.optimizer, self.options, self.model = optimizer, options, model
        self.built_at = time.monotonic_ns()
        self.placement = placement = Placement(options, parameters_of(optimizer))
        #: The same in all processes of this node, and new in each run.
        self.node_token = placement.gather(secrets.token_hex(8))[0]
        placement.reshard()
        if placement.agent_count > 1:
            checks.check_averageable(optimizer, placement)
            if reason := checks.why_it_follows_its_own_data(optimizer):
                warnings.warn(reason, RuntimeWarning, stacklevel=3)
        carries_on = options.on_failure == "continue" and placement.agent_count > 1
        self._elastic = Elastic(optimizer, model) if carries_on else None
        corrections = InnerCorrections(optimizer, options)
        self.inner_step = InnerStep(optimizer, options, corrections)
        self.selection = Selection(optimizer, model, placement.assign)
        self.copies = Copies(optimizer, options)
        self._jumps, self._lineage = Jumps(), ""
        self._has_stepped = False
        with self._moving():
            trainee = Trainee(self.selection, corrections, model)
            self.communicator = ACTCCommunicator._for_optimizer(options, placement, trainee)
        if placement.agent_count > 1:
            self.inner_step.keep_watch()

    @contextlib.contextmanager
    def _moving(self, everything: bool = True) -> Iterator[None]:
        """Around whatever of ours may move the parameters."""
        if self.placement.agent_count == 1:
            yield
            return
        with self.copies.following(self.selection.every):
            yield
            self.placement.spread(self.selection.every if everything else self.selection.trained())
        self.mark()

    def mark(self) -> None:
        self._jumps.mark(self.communicator.tensors)
        self._lineage = self.communicator.lineage

    @property
    def _can_lose_a_jump(self) -> bool:
        """Not if a start has moved the parameters since the mark, or is about to."""
        agent = self.communicator
        is_running = self._has_stepped and not (agent.awaits_prepare or agent.is_late)
        return is_running and agent.is_lossy and agent.lineage == self._lineage

    @property
    def is_averaged(self) -> bool:
        """By this optimizer, or by another of the same model."""
        own = set(map(id, self.communicator.tensors))
        return any(not own.isdisjoint(each) for each in being_averaged)

    @property
    def is_evaluating(self) -> bool:
        """Whether a schedule-free `eval()` has put other weights in for now."""
        return is_in_training_mode(self.optimizer) is False

    def notice_loading(self) -> None:
        """Before the parameters are read as those that the last round left."""
        agent = self.communicator
        is_own = self._can_lose_a_jump and not (self.is_averaged or self.is_evaluating)
        if is_own and (jump := self._jumps.since_mark(agent.tensors)):
            agent.restart_soon(jump)

    @never_compiled
    def before_step(self) -> None:
        agent = self.communicator
        agent.check_not_averaging("step()")
        if agent.world_size == 1:
            return
        self.placement.reshard()
        jump = self._jumps.begin_step(agent.tensors)
        if self.prepare():
            self._jumps.begin_again()
            jump = ""
        if self.selection.has_additions():
            raise ACTCError(
                "A parameter was added after the first step. Call optimizer.resync() on every "
                "agent right after the change."
            )
        if jump and self._can_lose_a_jump:
            agent.restart_soon(jump)
        agent.check_tensors()

    def prepare(self, only_if_loaded: bool = False) -> bool:
        """Take up what was loaded since the start or the last step. True if there was any."""
        agent = self.communicator
        is_due = agent.awaits_prepare or not (self._has_stepped or only_if_loaded)
        is_due_in_node, is_stopping = self.placement.any(is_due, agent.is_asked_to_stop)
        if is_stopping:
            agent.request_stop()
        if is_due_in_node:
            with self._moving():
                if is_due:
                    agent.prepare()
            self._note_start()
        return is_due

    @never_compiled
    def after_step(self) -> None:
        agent = self.communicator
        if self._elastic:
            self._elastic.note_step()
        if agent.world_size > 1 and self.selection.notice_unfrozen():
            agent.restart_soon()
        with self._moving(everything=False):
            agent.step()

    def resync(self) -> None:
        self.placement.reshard()
        with self._moving():
            self.communicator.resync()
        self._note_start()

    def join(self) -> None:
        self.before_step()
        with self._moving(everything=False):
            self.communicator.join()

    def close(self) -> None:
        if self._elastic:
            self._elastic.close()
        self.inner_step.close()
        self.selection.close()
        self.communicator.close()

    def _note_start(self) -> None:
        is_first, self._has_stepped = not self._has_stepped, True
        if is_first and self.placement.agent_count > 1:
            self.placement.review_ddp(self.selection.trained())
