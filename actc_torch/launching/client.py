"""Any host but the first: it reports to that one's lobby."""

import errno
import socket
import time
from collections.abc import Callable
from dataclasses import asdict

from ..transport import addresses, secret
from ..transport.addresses import Address
from ..transport.control import ControlConnection, SecretError, reach
from .messages import Plan, Report

_CALL_SECONDS = 8.0
_FULL_SECONDS = 20.0  # a place is freed only after some silence


def remedy(error: OSError) -> str:
    """What to change when a connection fails like this."""
    if isinstance(error, SecretError):
        return "Set the same ACTC_SECRET on every host."
    if isinstance(error, socket.gaierror):
        return "Give its IP address instead of its name."
    if isinstance(error, ConnectionRefusedError):
        return "Nothing listens there, or its firewall rejects: allow incoming TCP for Python."
    if error.errno in (errno.ENETUNREACH, errno.EHOSTUNREACH):
        return "There is no route to it: put the hosts on one network, or in a VPN."
    return (
        "A firewall drops the connection, or NAT or the Wi-Fi's client isolation is in between: "
        "allow incoming TCP there on all ports, or put the hosts in a VPN."
    )


class LaunchClient:
    pause = 0.3
    is_needed = False

    def __init__(self, first_host: Address, patience: float, say: Callable[[str], None]) -> None:
        #: An address of this host that the others reach, and the one to reach the store at.
        self.own_address = self.store_host = ""
        self._first_host, self._patience, self._say = first_host, patience, say
        self._key = secret.own_key()
        self._heard = self._seated = time.monotonic()
        self._said = ""

    def exchange(self, own: Report) -> Plan | None:
        """None if there is no news."""
        where = f"The first host, at {addresses.show(self._first_host)},"
        try:
            with ControlConnection(reach(self._first_host, _CALL_SECONDS), _CALL_SECONDS) as line:
                self.own_address, self.store_host = line.own_end, line.far_end
                plan = Plan(**line.ask(self._key, asdict(own)))
        except SecretError as error:
            return Plan(verdict=f"{where} turned this one away: {error}. {remedy(error)}")
        except OSError as error:
            self._seated = time.monotonic()
            problem = f"{where} does not answer ({error}). {remedy(error)}"
            if own.state == "running":  # the agents need it only after a failure
                return None
            patience = self._patience if own.state == "waiting" else _CALL_SECONDS
            if time.monotonic() - self._heard > patience or isinstance(error, socket.gaierror):
                return Plan(verdict=problem)
            self._say_once(f"{problem} Still trying.")
            return None
        self._heard = time.monotonic()
        if plan.is_full:
            if self._heard - self._seated < _FULL_SECONDS:
                self._say_once(f"{where} has no place free. Waiting a little for one.")
                return None
            return Plan(verdict=f"{where} has no place for this host: it has all its hosts.")
        self._seated = self._heard
        if not (plan.port or plan.verdict) and (missing := plan.hosts - len(plan.names)):
            self._say_once(f"Joined {plan.names[0]}. Waiting for {missing} more.")
        return plan

    def _say_once(self, text: str) -> None:
        if text != self._said:
            self._said = text
            self._say(text)

    def give_up(self, verdict: str) -> None:
        """The others can go on without this host, or wait for another."""

    def close(self) -> None:
        pass
