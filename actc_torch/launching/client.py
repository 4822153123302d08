"""The launch client, with which every host but the first reports to the launch server."""

import socket
import time
from collections.abc import Callable
from dataclasses import asdict

from ..transport import addresses, secret
from ..transport.addresses import Address
from ..transport.control import ControlConnection, SecretError, open_socket, remedy
from .messages import Plan, Report

_CALL_SECONDS = 8.0
_FULL_SECONDS = 20.0  # a place is freed only after some silence


class LaunchClient:
    """Sends this host's reports to the first host, and explains it when that does not answer."""

    pause = 0.3
    is_needed = False

    def __init__(self, first_host: Address, timeout: float, say: Callable[[str], None]) -> None:
        #: An address of this host that the others reach, and the one to reach the store at.
        self.own_address = self.store_host = ""
        self._first_host, self._timeout, self._say = first_host, timeout, say
        self._key = secret.own_key()
        self._heard = self._had_place = time.monotonic()
        self._said = ""

    def exchange(self, own: Report) -> Plan | None:
        """Send a report, and return the plan. None if there is none for now."""
        where = f"The first host, at {addresses.show(self._first_host)},"
        try:
            with ControlConnection(
                open_socket(self._first_host, _CALL_SECONDS), _CALL_SECONDS
            ) as control:
                self.own_address, self.store_host = control.own_end, control.far_end
                plan = Plan(**control.ask(self._key, asdict(own)))
        except SecretError as error:
            return Plan(error=f"{where} turned this one away: {error}. {remedy(error)}")
        except OSError as error:
            self._had_place = time.monotonic()
            problem = f"{where} does not answer ({error}). {remedy(error)}"
            if own.state == "running":  # the agents need it only after a failure
                return None
            timeout = self._timeout if own.state == "waiting" else _CALL_SECONDS
            if time.monotonic() - self._heard > timeout or isinstance(error, socket.gaierror):
                return Plan(error=problem)
            self._say_once(f"{problem} Still trying.")
            return None
        self._heard = time.monotonic()
        if plan.is_full:
            if self._heard - self._had_place < _FULL_SECONDS:
                self._say_once(f"{where} has no place free. Waiting a little for one.")
                return None
            return Plan(error=f"{where} has no place for this host: it has all its hosts.")
        self._had_place = self._heard
        if not (plan.port or plan.error) and (missing := plan.hosts - len(plan.names)):
            self._say_once(f"Joined {plan.names[0]}. Waiting for {missing} more.")
        return plan

    def _say_once(self, text: str) -> None:
        if text != self._said:
            self._said = text
            self._say(text)

    def give_up(self, error: str) -> None:
        """The others can go on without this host, or wait for another."""

    def close(self) -> None:
        pass
