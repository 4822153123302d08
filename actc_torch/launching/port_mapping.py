"""Asking the home router, by UPnP, to forward a port to this host."""

import contextlib
import ipaddress
import threading
from collections.abc import Callable
from typing import Any

import miniupnpc

from ..transport.addresses import Address

_SEARCH_MS = 2000
# The router drops the port by itself if this host is killed, and forgets it when it restarts.
_LEASE, _RENEWAL = 3600, 120  # seconds
_PORTS_TRIED = 16
_OTHERWISE = "or let the hosts meet at `actc relay`, on a machine that all of them reach."


class PortMapping:
    """Holds a port of the router until it is closed. Raises ValueError if it gets none."""

    def __init__(self, port: int, say: Callable[[str], None]) -> None:
        self._port, self._say, self._closed = port, say, threading.Event()
        self._router = _find_router(port)
        #: Where other hosts reach this one.
        self.address: Address = _public_address(self._router), self._map(port)
        self._thread = threading.Thread(target=self._renew, name="actc-upnp", daemon=True)
        self._thread.start()

    def _map(self, first: int) -> int:
        """The router's port: the `first`, unless another machine has it."""
        router, lease = self._router, _LEASE
        wanted = list(range(first, min(first + _PORTS_TRIED, 2**16)))
        while wanted:
            try:
                own = router.lanaddr, self._port
                router.addportmapping(wanted[0], "TCP", *own, "actc launch", "", lease)
                return wanted[0]
            except Exception as error:  # miniupnpc raises no other type
                if (problem := str(error)) == "OnlyPermanentLeasesSupported" and lease:
                    lease = 0
                elif problem.startswith("Conflict"):
                    del wanted[0]
                else:
                    break
        raise ValueError(
            f"The router refuses to forward a port ({problem}). Allow that in its settings for "
            f"UPnP, or forward TCP port {self._port} to this host by hand, {_OTHERWISE}"
        )

    def _renew(self) -> None:
        has_failed = False
        while not self._closed.wait(_RENEWAL):
            try:
                self._router = _find_router(self._port)
                self.address = _public_address(self._router), self._map(self.address[1])
                has_failed = False
            except ValueError as error:
                if not has_failed:
                    self._say(f"warning: --open-port could not renew its port. {error}")
                has_failed = True

    def close(self) -> None:
        self._closed.set()
        self._thread.join(10)
        with contextlib.suppress(Exception):  # the router has gone, and the lease will end
            self._router.deleteportmapping(self.address[1], "TCP")


def _find_router(port: int) -> Any:
    router = miniupnpc.UPnP()
    router.discoverdelay = _SEARCH_MS
    try:
        router.discover()
        router.selectigd()
    except Exception:
        raise ValueError(
            "No router has answered to UPnP. Turn UPnP on in the router's settings, or forward TCP "
            f"port {port} to this host by hand, {_OTHERWISE}"
        ) from None
    return router


def _public_address(router: Any) -> str:
    """Some routers keep their address to themselves if it is not a public one."""
    shown = ""
    with contextlib.suppress(Exception):
        if (address := ipaddress.ip_address(router.externalipaddress())).is_global:
            return str(address)
        shown = f" Its own is {address}."
    raise ValueError(
        "The router has no public address, so a port that it opens cannot be reached. It is behind "
        f"the carrier's NAT or another router, or is offline.{shown} Start the job on another "
        f"host, {_OTHERWISE}"
    )
