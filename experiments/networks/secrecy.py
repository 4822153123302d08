"""What a job shows to others on its network, and what they can do to it."""

import contextlib
import re
import resource
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from actc_torch.launching.messages import DEFAULT_PORT
from actc_torch.transport import secret

from ..processes import resident_bytes
from .bad_frames import send_bad_frames
from .lab import launch, machines

#: Bytes that only plain traffic has: a store's key, a host's record, and a payload's end mark.
PLAIN = {
    "store keys": b"/beat/",
    "records": b'"signature"',
    "payloads": rb"(?s)\x01\x00\x01\x00.{46,}?ACTC",
}
MEMORY_CAP = 2**28  # bytes of address space, beyond what the launcher has at first

_ALL_PROTOCOLS, _FORCED_BUFFER = socket.htons(3), 33  # Linux's ETH_P_ALL and SO_RCVBUFFORCE


class Exposure(NamedTuple):
    captured: int  # bytes
    plain: list[str]  # the kinds that the capture holds
    stranger: str  # what a host with another secret printed
    first: str  # what the first host printed
    growth: int  # bytes by which its launcher's peak memory rose under the bad frames


def inside(host, function, *arguments):
    with ThreadPoolExecutor(1) as apart:
        return apart.submit(lambda: (host.enter(), function(*arguments))[1]).result()


@contextlib.contextmanager
def capturing(host, interface=""):
    """Yields a list that gets the packets on an interface of that host, or else on all of them."""
    tap = inside(host, socket.socket, socket.AF_PACKET, socket.SOCK_RAW, _ALL_PROTOCOLS)
    if interface:
        inside(host, tap.bind, (interface, 0))
    tap.setsockopt(socket.SOL_SOCKET, _FORCED_BUFFER, 2**26)
    tap.settimeout(0.2)
    packets, is_done = [], threading.Event()

    def read():
        while not is_done.is_set():
            with contextlib.suppress(TimeoutError):
                packets.append(tap.recv(2**17))

    (thread := threading.Thread(target=read)).start()
    try:
        yield packets
    finally:
        is_done.set()
        thread.join()
        tap.close()


def expose(folder, job, has_secret, **options):
    """Capture a job's start, try a wrong secret on it, and send it bad frames. It must finish."""
    with machines(folder, 3, **options) as (first, second, stranger):
        with capturing(first.host) as packets:
            line = launch(first, [second], job, *["--insecure"] * (not has_secret))
            first.wait_for_training()
        stranger.start(re.sub(r"^ACTC_SECRET=\w+ ", "", line), ACTC_SECRET="another")
        launcher, given = first.launcher(), re.search(r"ACTC_SECRET=(\w+)", line)
        before, cap = resident_bytes("VmHWM", launcher.pid), launcher.memory_info().vms + MEMORY_CAP
        launcher.rlimit(resource.RLIMIT_AS, (cap, cap))
        key = secret.key_of(given[1]) if given else ""
        inside(stranger.host, send_bad_frames, (first.host.address, DEFAULT_PORT), key)
        time.sleep(0.5)
        growth = resident_bytes("VmHWM", launcher.pid) - before
        plain = [kind for kind, mark in PLAIN.items() if any(re.search(mark, p) for p in packets)]
        first.hurry()
        refusal, _ = stranger.end(1), second.end()
        return Exposure(sum(map(len, packets)), plain, refusal, first.end(), growth)
