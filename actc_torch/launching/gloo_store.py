"""Serving torch's own store, at which agents meet under gloo."""

from collections.abc import Callable

from ..cluster.rendezvous import tcp_store
from ..transport.addresses import LOOPBACK
from ..transport.gate import Gate
from ..transport.listener import listen_at


class GlooStore:
    """A store at `host`, or at every address if that is empty.

    With a `key` it is behind a gate, which `is_member` or the secret opens to an address.
    """

    def __init__(
        self,
        host: str = "",
        port: int = 0,
        key: str = "",
        is_member: Callable[[str], bool] = lambda ip: False,
    ) -> None:
        try:
            outer = listen_at(host, port)
        except OSError as error:
            raise ValueError(port_is_taken(port, error)) from None
        self.port: int = outer.getsockname()[1]
        # torch would listen at every address, so it is given a socket.
        inner = listen_at(LOOPBACK, 0) if key else outer
        address = LOOPBACK if key else host or LOOPBACK, inner.getsockname()[1]
        self._store = tcp_store(address, is_master=True, master_listen_fd=inner.detach())
        self._gate = Gate(outer, address, key, is_member) if key else None

    def num_keys(self) -> int:
        return self._store.num_keys()

    def close(self) -> None:
        if self._gate is not None:
            self._gate.close()
        del self._store


def port_is_taken(port: int, error: Exception) -> str:
    return f"Cannot listen on port {port}; pick another with --port. ({error})"
