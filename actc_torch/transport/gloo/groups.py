"""Making a gloo group for two processes, and what its two transports allow.

Linux has the TCP transport; macOS and Windows have libuv. Under libuv a receive ends only when its
buffer is full, no wait ends when the peer dies, a timeout closes nothing, and the process aborts if
a message meets a transfer that has been dropped. Everything here holds to those rules.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from ..control import ControlConnection


def has_tcp_transport() -> bool:
    return sys.platform == "linux" and os.environ.get("GLOO_DEVICE_TRANSPORT") != "UV"


def system() -> str:
    """The operating system. gloo cannot connect two different ones."""
    return {"darwin": "macOS", "win32": "Windows"}.get(sys.platform, sys.platform.capitalize())


def mixed_systems(one: str, other: str) -> str:
    return (
        f"One host runs {one} and another {other}, and gloo cannot connect different "
        "systems. Start the hosts with `actc launch`, and without --engine gloo."
    )


class _ControlStore(dist.Store):
    """A store over a control connection, through which gloo's two ends swap their addresses."""

    def __init__(self, control: ControlConnection) -> None:
        super().__init__()
        self._control, self._values = control, dict[str, bytes]()

    def set(self, key: str, value: bytes) -> None:  # type: ignore[override]
        self._values[key] = value
        self._control.send([key, value.hex()])

    def get(self, key: str) -> bytes:
        while key not in self._values:
            their_key, value = self._control.receive()
            self._values[their_key] = bytes.fromhex(value)
        return self._values[key]

    def wait(self, keys: Sequence[str], timeout: timedelta | None = None) -> None:
        for key in keys:
            self.get(key)


class Devices:
    """gloo's devices, each a port and a thread. All groups on one address share one."""

    def __init__(self) -> None:
        self._devices: dict[str, Any] = {}
        self._lock = threading.Lock()

    def pair(self, control: ControlConnection) -> Any:
        """A group with the other end of `control`, in which the side that dialled has rank 0.

        torch's registry does not know the group, so it can be dropped at any time.
        Call it in a thread of its own, whose scheduling it changes for gloo's to inherit.
        """
        options = dist.ProcessGroupGloo._Options()  # type: ignore[attr-defined]
        options._devices = [self._device(control.own_end)]
        options._threads = 0  # they serve collectives alone
        options._timeout = timedelta(seconds=control.seconds_left)
        store = _ControlStore(control)
        return dist.ProcessGroupGloo(store, int(not control.is_caller), 2, options)

    def _device(self, ip: str) -> Any:
        with self._lock:
            if ip not in self._devices:
                _yield_to_other_threads()
                create: Any = dist.ProcessGroupGloo.create_device
                eager = {"lazy_init": False} if "lazy_init" in (create.__doc__ or "") else {}
                self._devices[ip] = create(hostname=ip, **eager)
            return self._devices[ip]


def _yield_to_other_threads() -> None:
    # gloo's network thread spins while another thread holds a connection's lock. With no core to
    # spare it would preempt that very thread, and a batch thread does not preempt on waking.
    with contextlib.suppress(AttributeError, OSError):  # Linux only, and a sandbox may refuse
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
