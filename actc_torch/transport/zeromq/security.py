"""Encryption and authentication by CURVE, with two key pairs that follow from the job's secret.

Whoever dials must know the listener's public key, which is never sent, and the listener admits one
client key. Each connection has session keys of its own.
"""

from typing import Any

import zmq
from zmq.utils import z85

from .. import secret

_ZAP = "inproc://zeromq.zap.01"  # where ZeroMQ asks whether to admit a client


def _key_pair(key: str, role: str) -> tuple[bytes, bytes]:
    private = z85.encode(bytes.fromhex(secret.signature(key, "curve", role)))
    return zmq.curve_public(private), private


def check_support(key: str) -> None:
    if key and not zmq.has("curve"):
        raise ValueError(
            "This build of pyzmq cannot encrypt, and a job with a secret must. Install its wheel: "
            "pip install --force-reinstall --only-binary pyzmq pyzmq"
        )


def as_server(socket: zmq.Socket, key: str) -> None:
    """An `Authenticator` must be running in the socket's context."""
    if key:
        socket.curve_publickey, socket.curve_secretkey = _key_pair(key, "server")
        socket.curve_server, socket.zap_domain = True, b"actc"


def as_client(socket: zmq.Socket, key: str) -> None:
    if key:
        socket.curve_publickey, socket.curve_secretkey = _key_pair(key, "client")
        socket.curve_serverkey = _key_pair(key, "server")[0]


class Authenticator:
    """Answers ZeroMQ's question about each client. Call `answer` when `socket` is readable."""

    def __init__(self, context: "zmq.Context[Any]", keys: list[str]) -> None:
        self._admitted = {z85.decode(_key_pair(key, "client")[0]) for key in keys if key}
        self.socket = context.socket(zmq.REP)
        self.socket.bind(_ZAP)

    def answer(self) -> None:
        version, request, _, _, _, mechanism, *credentials = self.socket.recv_multipart()
        is_admitted = mechanism == b"CURVE" and credentials[0] in self._admitted
        status = b"200" if is_admitted else b"400"
        self.socket.send_multipart([version, request, status, b"", b"", b""])
