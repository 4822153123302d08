"""Letting an agent finish its steps, and save, after it has been told to stop."""

import contextlib
import functools
import multiprocessing
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterable
from typing import Any

from torch.utils.data._utils import signal_handling

#: Those that ask for a stop. Windows has no SIGTERM to send, and sends SIGBREAK instead.
STOPS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)
]


def shield_loader_workers() -> None:
    """torchrun, Slurm and Ctrl-C signal a DataLoader's workers along with their agent, and their
    death raises an error in its loop. This has them heed their agent alone. If that dies, torch's
    watchdog ends them.

    torch has no hook for it, so this wraps what each worker calls first.
    """
    set_handlers = getattr(signal_handling, "_set_worker_signal_handlers", None)
    if set_handlers is None or not hasattr(os, "setpgid"):
        return

    @functools.wraps(set_handlers)
    def set_handlers_and_shield() -> None:
        if "RANK" in os.environ or "ACTC_AGENT" in os.environ:
            _shield()
        set_handlers()

    signal_handling._set_worker_signal_handlers = set_handlers_and_shield


def _shield() -> None:
    with contextlib.suppress(OSError):
        os.setpgid(0, 0)
    if hasattr(signal, "sigwaitinfo"):  # for those who signal each process and not the group
        signal.pthread_sigmask(signal.SIG_BLOCK, STOPS)
        threading.Thread(target=_heed_the_parent, name="actc-signals", daemon=True).start()
        # What a dataset starts would inherit the block, and could then not be ended.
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


def _heed_the_parent() -> None:
    parent = multiprocessing.parent_process()  # not the one that forked, under a fork server
    while signal.sigwaitinfo(STOPS).si_pid != (parent.pid if parent else os.getppid()):
        pass
    os._exit(0)
