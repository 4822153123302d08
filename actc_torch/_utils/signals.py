"""Handling stop signals, and keeping `DataLoader` workers alive so that their agent can save."""

import contextlib
import functools
import multiprocessing
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch.utils.data._utils import signal_handling

#: The signals that request a stop. Windows cannot send SIGTERM, and sends SIGBREAK instead.
STOPS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)
]


@contextlib.contextmanager
def handling(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, before in previous.items():
            signal.signal(number, before)


def shield_loader_workers() -> None:
    """Make `DataLoader` workers ignore stop signals unless their own parent process sent them.

    torchrun, Slurm and Ctrl-C signal the workers along with their agent, and a worker's death
    raises an error in the agent's loop. If the agent itself dies, torch's watchdog still ends its
    workers.

    torch has no hook for this, so the first function that each worker calls is wrapped.
    """
    set_handlers = getattr(signal_handling, "_set_worker_signal_handlers", None)
    if set_handlers is None:
        return

    @functools.wraps(set_handlers)
    def set_handlers_and_shield() -> None:
        if "RANK" in os.environ or "ACTC_AGENT" in os.environ:
            _shield()
        set_handlers()

    signal_handling._set_worker_signal_handlers = set_handlers_and_shield


def _shield() -> None:
    if not hasattr(os, "setpgid"):  # on Windows the keys reach every process of the console
        for number in STOPS:  # and a parent ends its worker without a signal
            signal.signal(number, signal.SIG_IGN)
        return
    with contextlib.suppress(OSError):
        os.setpgid(0, 0)
    if hasattr(signal, "sigwaitinfo"):  # some launchers signal each process, not the group
        signal.pthread_sigmask(signal.SIG_BLOCK, STOPS)
        threading.Thread(target=_exit_on_parent_signal, name="actc-signals", daemon=True).start()
        # A process that a dataset starts would inherit the mask, and ignore stop signals.
        os.register_at_fork(after_in_child=_unblock)
        subprocess.Popen.__init__ = _unblocked(subprocess.Popen.__init__)  # type: ignore[method-assign]


def _unblock() -> Iterable[int]:
    return signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPS)


def _unblocked(function: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> None:
        blocked = _unblock()
        try:
            function(*args, **kwargs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)

    return call


def _exit_on_parent_signal() -> None:
    parent = multiprocessing.parent_process()  # not the one that forked, under a fork server
    while signal.sigwaitinfo(STOPS).si_pid != (parent.pid if parent else os.getppid()):
        pass
    os._exit(0)
