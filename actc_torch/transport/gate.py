"""A gate before torch's store, which by itself lets whoever connects read and write every key.

The store listens on loopback. The gate forwards to it the connections of those addresses from which
the secret has been shown. So torch's own clients need no change.
"""

import asyncio
import contextlib
import hmac
import logging
import secrets
import socket
import threading
from collections.abc import Callable

from . import addresses, secret
from .addresses import Address
from .control import SecretError, open_socket

logger = logging.getLogger(__name__)

_BANNER, _KNOCK, _WELCOME = b"actc gate 1", b"k", b"welcome"  # torch's clients begin with a zero
_NONCE_BYTES, _PROOF_BYTES, _CHUNK = 16, 64, 2**16
_STRANGER_SECONDS, _MOST_STRANGERS = 10.0, 256


def _proof(key: str, nonce: bytes) -> bytes:
    return secret.signature(key, "gate", nonce.hex()).encode()


def knock(address: Address, key: str, seconds: float) -> tuple[str, str]:
    """Show the secret, if that store has a gate. Returns this end's address and the store's.

    Raises SecretError if the gate has another secret, and OSError if nothing answers.
    """
    with open_socket(address, seconds) as connection:
        ends = addresses.own_end(connection), connection.getpeername()[0]
        connection.settimeout(seconds)
        connection.shutdown(socket.SHUT_WR)  # a bare store then hangs up, and a gate says so
        if not _receive(connection, len(_BANNER)).startswith(_BANNER):
            return ends
    with open_socket((ends[1], address[1]), seconds) as connection:
        connection.settimeout(seconds)
        connection.sendall(_KNOCK)
        connection.sendall(_proof(key, _receive(connection, _NONCE_BYTES)))
        if not (answer := _receive(connection, len(_WELCOME))):
            raise ConnectionResetError("it hung up")
    if answer != _WELCOME:
        raise SecretError("it has another secret" if key else "it has a secret")
    return ends


def _receive(connection: socket.socket, count: int) -> bytes:
    """Fewer bytes if the other end hangs up."""
    with connection.makefile("rb") as stream:
        return stream.read(count)


class Gate:
    """Serves `listener` in a thread of its own. `is_member` admits an address without a knock."""

    def __init__(
        self, listener: socket.socket, store: Address, key: str, is_member: Callable[[str], bool]
    ) -> None:
        self.port: int = listener.getsockname()[1]
        self._store, self._key, self._is_member = store, key, is_member
        self._admitted, self._refused, self._strangers = set[str](), set[str](), 0
        self._is_open = True
        self._thread = threading.Thread(target=asyncio.run, args=(self._serve(listener),))
        self._thread.name, self._thread.daemon = "actc-gate", True
        self._thread.start()

    async def _serve(self, listener: socket.socket) -> None:
        server = await asyncio.start_server(self._answer, sock=listener, backlog=socket.SOMAXCONN)
        with contextlib.closing(server):
            while self._is_open:
                await asyncio.sleep(0.1)

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        endings = OSError, EOFError, asyncio.TimeoutError, asyncio.CancelledError
        with contextlib.closing(writer), contextlib.suppress(*endings):
            origin = str((writer.get_extra_info("peername") or [""])[0]).removeprefix("::ffff:")
            if origin in self._admitted or self._is_member(origin):
                self._admitted.add(origin)  # or a cut link would shut a host's agents out
                await self._converse(reader, writer, origin)
            elif self._strangers < _MOST_STRANGERS:
                self._strangers += 1
                try:
                    conversation = self._converse(reader, writer, origin, may_pass=False)
                    await asyncio.wait_for(conversation, _STRANGER_SECONDS)
                finally:
                    self._strangers -= 1

    async def _converse(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        origin: str,
        may_pass: bool = True,
    ) -> None:
        if not (first := await reader.read(_CHUNK)):  # the store hangs up on a greeting in parts
            writer.write(_BANNER)
        elif first == _KNOCK:
            writer.write(nonce := secrets.token_bytes(_NONCE_BYTES))
            shown = await reader.readexactly(_PROOF_BYTES)
            if hmac.compare_digest(shown, _proof(self._key, nonce)):
                self._admitted.add(origin)
                writer.write(_WELCOME)
            else:
                self._note_refusal(origin)
                writer.write(b"refused")
        elif may_pass:
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            # asyncio sets this only on a socket that was made with an explicit protocol.
            writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            from_store, to_store = await asyncio.open_connection(*self._store)
            to_store.write(first)
            await asyncio.gather(_forward(reader, to_store), _forward(from_store, writer))
        else:
            self._note_refusal(origin)

    def _note_refusal(self, origin: str) -> None:
        if origin not in self._refused and len(self._refused) < _MOST_STRANGERS:
            self._refused.add(origin)
            logger.warning("The store turned away a process at %s: it lacks the secret.", origin)

    def close(self) -> None:
        self._is_open = False
        self._thread.join()


async def _forward(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while data := await reader.read(_CHUNK):
            writer.write(data)
            await writer.drain()
