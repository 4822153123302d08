"""Measuring one direction between two hosts over gloo, as agents would connect, for the doctor."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch

from ..addresses import Address, show
from ..control import ControlConnection, open_socket, remedy
from ..trials import CONNECT_SECONDS, LARGEST, TRIAL_SECONDS, Outcome, measure
from . import groups
from .connection import FIRST_FREE_TAG, Connection


def try_towards(address: Address, key: str, source: str | None) -> Outcome:
    try:
        with ControlConnection(
            open_socket(address, CONNECT_SECONDS, source=source), TRIAL_SECONDS
        ) as control:
            control.ask(key, {})
            with _connected(control) as connection:
                return _measure(control, connection)
    except OSError as error:
        return Outcome(problem=f"{show(address)}: {error}. {remedy(error)}")
    except RuntimeError as error:
        cause = str(error).strip().partition("\n")[0]
        return Outcome(
            problem=f"It answers, but gloo fails ({cause}). gloo may connect in either direction, "
            "on any port, so allow both. Install the same version of torch on both hosts."
        )


def answer(control: ControlConnection, request: object) -> None:
    control.allow(TRIAL_SECONDS)
    control.send(None)
    try:
        with _connected(control) as connection:
            while size := min(control.receive(), LARGEST):
                data = torch.zeros(size, dtype=torch.uint8)
                arrival = connection.receive(data, FIRST_FREE_TAG)
                control.send(None)
                arrival.wait(timedelta(seconds=control.seconds_left))
                connection.send(data[:1], FIRST_FREE_TAG).wait(
                    timedelta(seconds=control.seconds_left)
                )
    except RuntimeError:  # the caller reports it
        return


@contextmanager
def _connected(control: ControlConnection) -> Iterator[Connection]:
    connection = Connection(
        int(control.is_caller), int(not control.is_caller), groups.Devices(), control
    )
    try:
        yield connection
    finally:
        connection.abandon()


def _measure(control: ControlConnection, connection: Connection) -> Outcome:
    def there_and_back(size: int) -> float:
        data = torch.randint(256, (size,), dtype=torch.uint8)  # a VPN may compress
        receipt = connection.receive(torch.zeros(1, dtype=torch.uint8), FIRST_FREE_TAG)
        control.send(size)
        control.receive()
        start = time.perf_counter()
        for transfer in (connection.send(data, FIRST_FREE_TAG), receipt):
            transfer.wait(timedelta(seconds=control.seconds_left))
        return time.perf_counter() - start

    outcome = measure(there_and_back)
    control.send(0)
    return outcome
