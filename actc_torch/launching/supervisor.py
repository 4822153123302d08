"""Running one host's agents, in the environment that torchrun would give them.

Unlike torchrun it can restart one agent and leave the others be, counts restarts for the whole
run, and gives agents all the time they need to save after a signal.
"""

import contextlib
import os
import signal
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from .._utils.signals import STOPS
from ..errors import ACTCError
from ..transport import addresses
from ..transport.gloo.environment import connect_lazily, use_interface_of
from . import workers
from .client import LaunchClient
from .messages import ENDED, Plan, Report, State
from .server import LaunchServer
from .workers import Worker

_RESTARTS_WITH_CONTINUE = 10
_LATECOMERS_SECONDS = 15.0
_REPORT_SECONDS = 1.0
_STOPPED = (128 + signal.SIGINT, 128 + signal.SIGTERM)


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
    print(text, file=sys.stderr, flush=True)


def run_here(job: Job) -> int:
    return Supervisor(job, LaunchServer(1, 0, job.max_restarts or 0, 0.0, say)).run()


class Supervisor:
    """Starts, watches and restarts this host's agents, and reports on them to the server."""

    def __init__(self, job: Job, server_or_client: LaunchServer | LaunchClient) -> None:
        self._job, self._launch = job, server_or_client
        self._report, self._plan = Report(job.agents, job.host), Plan()
        self._workers: list[Worker] = []
        self._signals: list[int] = []
        self._finished_at: float | None = None

    def run(self) -> int:
        """The exit code. Raises ACTCError if the run has failed."""
        with tempfile.TemporaryDirectory(prefix="actc-") as folder, self._taking_signals():
            self._folder = Path(folder)
            try:
                self._supervise()
                self._finish()
            finally:
                for worker in self._workers:
                    worker.kill()
                self._launch.close()
        if self._signals:
            return 128 + self._signals[0]
        if self._report.state == "out":
            raise ACTCError(self._plan.error or f"This host has left: {self._report.cause}.")
        return 0 if self._report.state == "done" else 128 + signal.SIGTERM

    @contextlib.contextmanager
    def _taking_signals(self) -> Iterator[None]:
        numbers = list(STOPS)
        # Windows has none, and nohup has it ignored.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            numbers.append(signal.SIGHUP)
        previous = {number: signal.signal(number, self._pass_on) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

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
        report, next_report = self._report, 0.0
        while report.state not in ENDED:
            if time.monotonic() >= next_report or report.state != "running":
                next_report = time.monotonic() + _REPORT_SECONDS
                if plan := self._launch.exchange(report):
                    self._follow(plan)
            if report.state == "running":
                report.state = self._look_after_workers()
            elif self._signals and report.state not in ENDED:
                self._launch.give_up("The first host was stopped.")
                workers.end(self._workers)
                report.state = "stopped"
            time.sleep(0.05 if report.state == "running" else self._launch.pause)

    def _follow(self, plan: Plan) -> None:
        report, self._plan = self._report, plan
        if plan.error or plan.attempt != report.attempt:
            workers.end(self._workers)
            self._workers, report.attempt = [], plan.attempt
            report.state = "out" if plan.error else "waiting"
        elif report.state == "failed" and plan.continues:
            report.state = "running"
        elif report.state == "waiting" and plan.port and not self._signals:
            command = [sys.executable, *self._job.arguments]
            for local in range(self._job.agents):
                environment = self._environment(plan, local)
                rank = int(environment.get("ACTC_AGENT", environment["RANK"]))
                self._workers.append(Worker(rank, command, environment, self._folder))
            report.state = "running"
            if self._signals:  # it came while they were starting
                self._ask_to_stop(self._workers)

    def _environment(self, plan: Plan, local: int) -> dict[str, str]:
        values = {
            "RANK": plan.first_rank + local,
            "WORLD_SIZE": plan.agents,
            "LOCAL_RANK": local,
            "LOCAL_WORLD_SIZE": self._job.agents,
            "GROUP_RANK": plan.host,
            "GROUP_WORLD_SIZE": len(plan.names),
            "MASTER_ADDR": self._launch.store_host,
            "MASTER_PORT": plan.port,
            "TORCHELASTIC_USE_AGENT_STORE": True,
            "TORCHELASTIC_RUN_ID": plan.job,
            "TORCHELASTIC_RESTART_COUNT": plan.attempt,
        }
        environment = os.environ | {name: str(value) for name, value in values.items()}
        environment.setdefault("PYTHONUNBUFFERED", "1")
        if self._job.agents > 1:
            environment.setdefault("OMP_NUM_THREADS", str(max(1, _cores() // self._job.agents)))
        if sys.platform == "win32":
            environment.setdefault("USE_LIBUV", "0")
        own, is_alone = self._launch.own_address, len(plan.names) == 1
        if "ACTC_STORE" not in environment and (is_alone or not addresses.is_loopback(own)):
            use_interface_of(own, environment)
        connect_lazily(plan.agents, environment)
        return environment

    def _look_after_workers(self) -> State:
        report, codes = self._report, [worker.code for worker in self._workers]
        report.continues |= self._plan.continues or any(w.has_joined for w in self._workers)
        ended = [w for w, code in zip(self._workers, codes, strict=True) if code]
        if self._signals:
            return "running" if None in codes else "stopped"
        if not report.continues:
            if failed := [worker for worker in ended if worker.code not in _STOPPED]:
                report.cause = min(failed, key=lambda worker: worker.code or 0).ending
                return "failed"
            return "running" if None in codes else "stopped" if ended else "done"
        if 0 in codes or self._plan.is_finished:
            self._dismiss_latecomers()
        elif any([self._restart(worker) for worker in ended]):  # noqa: C419
            return "running"
        report.cause = ended[0].ending if ended else ""
        return "running" if None in codes else "done" if 0 in codes else "out"

    def _restart(self, worker: Worker) -> bool:
        most = _RESTARTS_WITH_CONTINUE if self._job.max_restarts is None else self._job.max_restarts
        if worker.restarts >= most:
            return False
        say(f"Restart {worker.restarts + 1} of {most}: {worker.ending}.")
        worker.restart()
        return True

    def _dismiss_latecomers(self) -> None:
        """The run is over. An agent that is still trying to rejoin has nothing to come back to."""
        self._finished_at = self._finished_at or time.monotonic()
        if time.monotonic() - self._finished_at > _LATECOMERS_SECONDS:
            workers.end([worker for worker in self._workers if not worker.has_joined])

    def _finish(self) -> None:
        """Report the end. The first host keeps its store up for as long as others may need it."""
        self._launch.exchange(self._report)
        notice_at: float | None = time.monotonic() + 5
        signals = len(self._signals)
        while self._launch.is_needed and len(self._signals) == signals:
            if notice_at and time.monotonic() > notice_at:
                notice_at = None
                say("Serving the store until the other hosts end. Ctrl-C ends it now.")
            time.sleep(self._launch.pause)
            self._launch.exchange(self._report)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1
