"""Running one host's agents, in the environment that torchrun would give them.

Unlike torchrun it can restart one agent and leave the others be, counts restarts for the whole
run, and gives agents all the time they need to save after a signal.
"""

import contextlib
import os
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast, get_args

from .._utils.announcing import printable
from .._utils.hashing import fingerprint
from .._utils.signals import STOPS, handling
from ..cluster.rendezvous import own_store
from ..errors import ACTCError
from ..transport.zeromq.desk import DESK_VARIABLE
from . import workers
from .desk import Desk
from .host import Host
from .messages import ENDED, NO_RESTART, Assignment, Engine, Report, State, Stop
from .setup import Setup
from .workers import Worker, agent_environment

_RESTARTS_WITH_CONTINUE = 10
_LATECOMERS_SECONDS = 15.0
_LAST_SECONDS = 2.0
_SAVING_SECONDS, _EXITING_SECONDS = 60.0, 5.0  # before a kill, with and without work to save
_STOPPED = (128 + signal.SIGINT, 128 + signal.SIGTERM)
_GO_ON = (
    "This host has left the job, and the others go on: {}. To return, run the same command again. "
    "To end the job for all, run `actc stop` on one of them."
)


@dataclass
class Job:
    """The command that this host's agents run, and how many of them there are."""

    arguments: Sequence[str]  # of Python
    agents: int = 1  # on this host
    max_restarts: int | None = None
    host: int | None = None
    #: Whether Ctrl-C may reach it as SIGTERM, which ends a start without a traceback.
    treats_signals_alike: bool = False


def say(text: str) -> None:
    """It may hold what another host has sent."""
    print(printable(text, "\n"), file=sys.stderr, flush=True)


def run_here(job: Job) -> int:
    if "ACTC_STORE" in os.environ:
        own_store()  # an open job is refused before its agent loads anything
    engine = "gloo" if "ACTC_STORE" in os.environ else default_engine()
    return Supervisor(job, Host(Setup(engine, max_restarts=job.max_restarts or 0), say)).run()


class Supervisor:
    """Starts, watches and restarts this host's agents, and reports on them to the leader."""

    def __init__(self, job: Job, host: Host) -> None:
        self._job, self._host = job, host
        name, number = host.setup.name, 0 if host.setup.is_first else job.host
        machine = fingerprint([socket.gethostname(), str(Path.cwd()), name])
        self._report, self._told = Report(job.agents, number, name, machine), Assignment()
        self._workers: list[Worker] = []
        self._given_up: list[Worker] = []
        self._signals: list[int] = []
        self._finished_at: float | None = None

    def run(self) -> int:
        """The exit code. Raises ACTCError if the run has failed."""
        with tempfile.TemporaryDirectory(prefix="actc-") as folder, self._taking_signals():
            self._folder = Path(folder)
            with contextlib.ExitStack() as stack:
                stack.callback(self._host.close)
                self._desk = stack.enter_context(Desk(self._host, self._report, say))
                stack.callback(self._kill_workers)
                self._supervise()
                self._finish()
        if self._signals and not self._stop:
            return 128 + self._signals[0]
        if self._told.dropped_by:
            raise ACTCError(f"{self._told.dropped_by} has dropped this host from the job.")
        if self._stop:
            say(f"The job has ended, by `actc stop` on {self._told.stopped_by or 'this host'}.")
            return 0
        if self._report.state == "out":
            raise ACTCError(self._told.error or f"This host has left: {self._report.cause}.")
        if self._report.state == "done" and self._host.port:
            say("The job has finished on this host.")
        return 0 if self._report.state == "done" else 128 + signal.SIGTERM

    def _kill_workers(self) -> None:
        for worker in self._workers:
            worker.kill()

    @property
    def _stop(self) -> Stop:
        """Its own user's order holds also while this host has no leader."""
        return "now" if self._report.stop == "now" else self._told.stop or self._report.stop

    @property
    def _is_leaving(self) -> bool:
        return bool(self._signals or self._stop or self._told.dropped_by)

    def _taking_signals(self) -> contextlib.AbstractContextManager[None]:
        numbers = list(STOPS)
        # Windows has none, and nohup has it ignored.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            numbers.append(signal.SIGHUP)
        return handling(numbers, self._pass_on)

    def _pass_on(self, number: int, frame: object) -> None:
        if number == signal.SIGINT and number in self._signals:
            raise KeyboardInterrupt  # the second Ctrl-C does not wait for the checkpoint
        self._signals.append(number)
        self._ask_to_stop(self._workers)

    def _ask_to_stop(self, some: Sequence[Worker]) -> None:
        is_ctrl_c = self._signals[-1] == signal.SIGINT and not self._job.treats_signals_alike
        for worker in some:
            worker.ask_to_stop(signal.SIGINT if is_ctrl_c else signal.SIGTERM)

    def _supervise(self) -> None:
        report = self._report
        while report.state not in ENDED:
            if told := self._host.exchange(report):
                self._follow(told)
            self._desk.update(self._workers, bool(self._stop))
            if report.state == "running":
                self._carry_out_orders()
                report.state = self._look_after_workers()
            elif self._is_leaving and report.state not in ENDED:
                if self._signals:
                    self._host.give_up("The first host was stopped.")
                workers.end(self._workers)
                report.state = "stopped"
            time.sleep(self._host.pause)

    def _follow(self, told: Assignment) -> None:
        report, self._told = self._report, told
        # The other part of a split job may have given this host's ranks away.
        is_moved = self._workers and told.founders and told.first_rank != self._first_rank
        if told.error or told.attempt != report.attempt or is_moved:
            workers.end(self._workers)
            self._note_final_failure()  # a peer's error may have reached the leader first
            self._workers, report.attempt, report.training = [], told.attempt, 0
            report.state = "out" if told.error else "waiting"
        elif report.state == "failed" and told.continues:
            report.state = "running"
        elif report.state == "waiting" and told.founders and not self._is_leaving:
            if not self._host.router.has_spare_descriptors():
                return
            self._start_workers(told)
            report.state = "running"
            if self._signals:  # it came while they were starting
                self._ask_to_stop(self._workers)

    def _start_workers(self, told: Assignment) -> None:
        self._first_rank = told.first_rank
        for local in range(self._job.agents):
            environment = agent_environment(self._host, told, local, self._job.agents)
            environment[DESK_VARIABLE] = self._host.router.location
            rank = int(environment.get("ACTC_AGENT", environment["RANK"]))
            self._workers.append(Worker(rank, self._job.arguments, environment, self._folder))

    def _carry_out_orders(self) -> None:
        """Under `actc stop`, the desk has asked an agent that trains to save and end."""
        is_urgent = self._stop == "now" or self._told.dropped_by
        for local, worker in enumerate(self._workers) if is_urgent or self._stop else ():
            vitals = self._desk.vitals_of(local)
            if not worker.has_stepped:
                worker.end_within(_EXITING_SECONDS)
            elif is_urgent or (vitals and vitals.stop == "saved"):
                worker.end_within(_SAVING_SECONDS)

    def _look_after_workers(self) -> State:
        report, codes = self._report, [worker.code for worker in self._workers]
        report.continues |= self._told.continues or any(w.has_joined for w in self._workers)
        report.raises = any(worker.raises for worker in self._workers)
        report.training = sum(w.has_joined and w.code is None for w in self._workers)
        ended = [w for w, code in zip(self._workers, codes, strict=True) if code]
        if self._is_leaving:
            return "running" if None in codes else "stopped"
        if not report.continues:
            if failed := [worker for worker in ended if worker.code not in _STOPPED]:
                report.cause = min(failed, key=lambda worker: worker.code or 0).ending
                self._note_final_failure()
                return "failed"
            return "running" if None in codes else "stopped" if ended else "done"
        if 0 in codes or self._told.is_finished:
            self._dismiss_latecomers()
        elif any([self._restart(worker) for worker in ended]):  # noqa: C419
            return "running"
        report.cause = ended[0].ending if ended else ""
        if self._told.is_finished and not any(worker.has_joined for worker in self._workers):
            report.cause = "the job finished before this host's agents had joined it"
        return "running" if None in codes else "done" if 0 in codes else "out"

    def _note_final_failure(self) -> None:
        for worker in self._workers:
            if worker.is_beyond_repair():
                self._report.final_cause = self._report.final_cause or worker.ending

    def _restart(self, worker: Worker) -> bool:
        given = self._job.max_restarts
        most = _RESTARTS_WITH_CONTINUE if given is None else given
        if worker.restarts >= most or worker in self._given_up:
            return False
        if worker.is_beyond_repair(trusts_repeats=given is None):
            self._given_up.append(worker)
            say(f"No restart: {worker.ending}. {NO_RESTART}")
            return False
        if self._host.router.has_spare_descriptors():
            say(f"Restart {worker.restarts + 1} of {most}: {worker.ending}.")
            worker.restart()
        return True

    def _dismiss_latecomers(self) -> None:
        """The run is over. An agent that is still trying to rejoin has nothing to come back to."""
        self._finished_at = self._finished_at or time.monotonic()
        if time.monotonic() - self._finished_at > _LATECOMERS_SECONDS:
            for local, worker in enumerate(self._workers):
                vitals = self._desk.vitals_of(local)
                if not worker.has_joined or (vitals and vitals.state == "fetching"):
                    worker.end_within(_EXITING_SECONDS)

    def _finish(self) -> None:
        """Report the end, and stay for as long as other hosts need this one."""
        host, start, signals = self._host, time.monotonic(), len(self._signals)
        notice = "Other hosts need this one until they end. Ctrl-C ends it now."
        self._report.training = 0
        host.exchange(self._report)
        is_parting = bool(self._signals) and self._told.continues and not self._stop
        while len(self._signals) == signals:
            # Hosts that end together then need no new leader.
            is_early = time.monotonic() - start < _LAST_SECONDS and host.others_are_running
            if is_parting and not is_early and (others := host.others_at_work):
                say(_GO_ON.format(", ".join(others)))
                is_parting = False
            if not (is_early or host.is_needed):
                return
            if notice and not self._stop and time.monotonic() - start > 5:
                say(notice)
                notice = ""
            time.sleep(host.pause)
            self._told = host.exchange(self._report) or self._told
            self._desk.update(self._workers, bool(self._stop))


def default_engine(hosts: int | None = 1) -> Engine:
    """gloo for one host, where it works, and under Slurm. `hosts` is None on one that joins."""
    if (named := os.environ.get("ACTC_ENGINE", "")) not in ("", *get_args(Engine)):
        raise ValueError(f"ACTC_ENGINE is {named!r}. Set it to zeromq or gloo, or unset it.")
    prefers_gloo = (hosts == 1 or "SLURM_JOB_ID" in os.environ) and sys.platform != "win32"
    return cast(Engine, named or ("gloo" if prefers_gloo else "zeromq"))
