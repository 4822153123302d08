"""Real agents in real processes, on loopback, over either network engine."""

import contextvars
import faulthandler
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import torch
import torch.distributed as dist

from experiments.launchers import ENGINES, Launchers
from experiments.processes import ROOT, fast_starts
from tests.transport import libuv

os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))

PATIENCE = float(os.environ.get("ACTC_TEST_PATIENCE", 540))  # seconds until an agent hangs

AT_ONCE = 5  # scenarios side by side. More would starve agents whose timeouts are short.
ZEROMQ = {"ACTC_ENGINE": "zeromq"}

_engine = contextvars.ContextVar("engine", default="gloo")
_context = fast_starts()
_context.set_forkserver_preload(["tests.warm_start"])
_starting = threading.Lock()  # `side_by_side` launches from several threads


@dataclass
class Failure:
    error: BaseException
    trace: str

    def matches(self, kind, *words):
        assert isinstance(self.error, kind), self.trace
        for word in words:
            assert word in str(self.error), self.trace
        return True


def _agent_main(function, rank, arguments, environment, pipe):
    os.nice(5)  # the stores and launchers of many agents share one process, which must keep up
    os.environ.update(environment)
    if os.environ.get("ACTC_TEST_LIBUV"):
        libuv.install()
    faulthandler.register(signal.SIGUSR2)
    pipe.send_bytes(b"ready")
    pipe.recv_bytes()
    try:
        result = function(rank, *arguments)
    except BaseException as error:
        result = Failure(error, traceback.format_exc())
    pipe.send_bytes(pickle.dumps(result))  # plain pickle: torch's would share memory with us
    weakref.finalize._exitfunc()  # what a normal exit does, and multiprocessing's does not


class Agents:
    """Each agent runs `function(rank, *arguments)` in torchrun's environment. Those that are
    `fresh` start slowly, with nothing imported.

    On ZeroMQ, each agent has a host of its own, as under `actc launch`. Those are on loopback, or
    else in the namespaces `hosts`. Choose it by `environment=ZEROMQ`, or with `on_both_engines`.
    """

    def __init__(
        self, function, count, *arguments, own_store=False, environment=None, fresh=(), hosts=None
    ):
        self.fresh = fresh
        engine = (environment or {}).get("ACTC_ENGINE", _engine.get())
        self.launchers = Launchers(count, hosts, "a key") if engine == "zeromq" else None
        self.store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        self.count, self.own_store, self.environment = count, own_store, environment or {}
        self.function, self.arguments = function, arguments
        self.processes, self._pipes, self._all = {}, {}, []

    def start(self, rank, *arguments):
        self._spawn(rank, *arguments)
        self._release([rank])

    def _release(self, ranks):
        """Agents begin together once all have imported, or a busy machine would time some out."""
        for rank in ranks:
            self._pipes[rank].recv_bytes()
        for rank in ranks:
            self._pipes[rank].send_bytes(b"go")

    def _spawn(self, rank, *arguments):
        environment = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
        if self.launchers:
            environment = self.launchers.environment(rank)
        elif self.own_store:
            environment["ACTC_STORE"] = f"127.0.0.1:{self.store.port}"
            environment |= {"ACTC_AGENT": str(rank), "ACTC_AGENTS": str(self.count)}
        else:
            environment |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(self.store.port)}
            environment |= {"RANK": str(rank), "WORLD_SIZE": str(self.count)}
            environment["TORCHELASTIC_USE_AGENT_STORE"] = "True"
        ours, theirs = _context.Pipe()
        job = self.function, rank, arguments or self.arguments, environment | self.environment
        context = multiprocessing.get_context("spawn") if rank in self.fresh else _context
        process = context.Process(target=_agent_main, args=(*job, theirs), daemon=True)
        process.start()
        theirs.close()
        self.processes[rank], self._pipes[rank] = process, ours
        self._all.append(process)

    def result(self, rank, seconds=PATIENCE):
        """What the agent returned, a Failure, or None if it was killed."""
        if not self._pipes[rank].poll(seconds):
            for process in filter(lambda process: process.is_alive(), self._all):
                os.kill(process.pid, signal.SIGUSR2)  # each prints where it is
                time.sleep(0.2)
            raise AssertionError(f"agent {rank} hangs")
        try:
            return pickle.loads(self._pipes[rank].recv_bytes())
        except EOFError:
            return None

    def results(self, ranks=None):
        ranks = list(range(self.count) if ranks is None else ranks)
        found = [self.result(rank) for rank in ranks]
        if failure := next((each for each in found if isinstance(each, Failure)), None):
            # An agent that was meant to die may have failed first, and be the cause.
            for rank in (k for k, pipe in self._pipes.items() if k not in ranks and pipe.poll()):
                failure.trace += getattr(self.result(rank), "trace", "")
        return found

    def signal(self, rank, number):
        os.kill(self.processes[rank].pid, number)

    def __enter__(self):
        with _starting:
            for rank in range(self.count):
                self._spawn(rank)
        self._release(range(self.count))
        return self

    def __exit__(self, *error):
        for process in self._all:
            process.kill()
            process.join()
        if self.launchers:
            self.launchers.close()


def outcomes(function, count, *arguments, **options):
    with Agents(function, count, *arguments, **options) as agents:
        return agents.results()


def succeeded(results):
    traces = [result.trace for result in results if isinstance(result, Failure)]
    assert not traces, "\n".join(traces)
    return results


def launch(function, count, *arguments, **options):
    """Every agent's result. A failure on any of them fails the test."""
    return succeeded(outcomes(function, count, *arguments, **options))


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def python(*arguments, cwd=None, check=True, seconds=200):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=seconds)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def flat(tensors):
    tensors = tensors.parameters() if isinstance(tensors, torch.nn.Module) else tensors
    return torch.cat([tensor.detach().reshape(-1).double() for tensor in tensors])


def spread(vectors):
    """The largest distance of an agent from the agents' mean."""
    stacked = torch.stack(list(vectors))
    return float((stacked - stacked.mean(0)).abs().max())


def warnings_of(call):
    """The texts of its warnings, of any category."""
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in record]


def is_about_pace(warning):
    """On a busy machine, any agent may be slower than the others for a while."""
    return "sets the pace" in warning


def attempt(call, *arguments, **options):
    """The result, or a Failure, and the warnings: many cases can then share one launch."""
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        try:
            result = call(*arguments, **options)
        except Exception as error:
            result = Failure(error, traceback.format_exc())
    notes = [str(note.message) for note in record if note.category is RuntimeWarning]
    return Attempt(result, sorted(notes, key=is_about_pace))


def side_by_side(scenarios, folder):
    """Each `function(own_folder, *arguments)` in a thread, for scenarios that mostly wait.

    `scenarios` maps a name to `(function, *arguments)`. The result maps it to an Attempt.
    """

    def run(index, function, *arguments):
        (own_folder := folder / str(index)).mkdir()
        try:
            return Attempt(contextvars.Context().run(function, own_folder, *arguments), [])
        except Exception as error:
            return Attempt(Failure(error, traceback.format_exc()), [])

    pool = ThreadPoolExecutor(AT_ONCE)
    futures = [pool.submit(run, index, *each) for index, each in enumerate(scenarios.values())]
    pool.shutdown(wait=False)  # or pytest's timeout could not end a scenario that hangs
    return {name: future.result() for name, future in zip(scenarios, futures, strict=True)}


def on_both_engines(scenarios, folder, gloo_only=()):
    """`side_by_side` on both engines. The result has the attempts by engine."""

    def run(own_folder, engine, function, *arguments):
        _engine.set(engine)
        return function(own_folder, *arguments)

    cases = {
        (engine, name): (run, engine, *scenario)
        for name, scenario in scenarios.items()
        for engine in ENGINES
        if engine == "gloo" or name not in gloo_only
    }
    found = {engine: {} for engine in ENGINES}
    for (engine, name), each in side_by_side(cases, folder).items():
        found[engine][name] = each
    return found


@dataclass
class Attempt:
    outcome: object
    warnings: list

    @property
    def value(self):
        return succeeded([self.outcome])[0]

    @property
    def quiet_value(self):
        unexpected = [warning for warning in self.warnings if not is_about_pace(warning)]
        assert not unexpected, unexpected
        return self.value

    def failed(self, kind, *words):
        assert isinstance(self.outcome, Failure), self.outcome
        return self.outcome.matches(kind, *words)
