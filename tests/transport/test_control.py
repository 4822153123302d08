"""Control connections, their signatures, and the addresses that they are given."""

import json
import socket

import pytest

from actc_torch.transport import secret
from actc_torch.transport.addresses import parse_address
from actc_torch.transport.control import ControlConnection, SecretError, open_socket
from actc_torch.transport.listener import Listener


def test_a_listener_answers_only_with_the_secret_and_never_to_a_replay():
    requests = []
    listener = Listener(
        "127.0.0.1", 0, "key", lambda control, it: (requests.append(it), control.send("in"))
    )
    address = "127.0.0.1", listener.port
    try:
        with ControlConnection(open_socket(address, 5), 5) as control, pytest.raises(SecretError):
            control.ask("other", {"from": "a stranger"})
        written = []
        with ControlConnection(open_socket(address, 5), 5) as control:
            write = control._write
            control._write = lambda line, data=b"": (written.append(line + b"\n"), write(line))
            assert control.ask("key", {"from": "a member"}) == "in"
        for data in (b"".join(written), b"GET / HTTP/1.1\r\n\r\n", b"\xff" * 300 + b"\n"):
            with socket.create_connection(address, 5) as replay:
                replay.sendall(data)
                assert b'"in"' not in replay.makefile("rb").read()
    finally:
        listener.close()
    assert requests == [{"from": "a member"}]


def test_a_socket_that_reaches_itself_counts_as_refused(monkeypatch):
    """The kernel may pick the very port that is dialled as the source, while that is free."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    bind = socket.socket.bind
    monkeypatch.setattr(socket.socket, "bind", lambda self, _: bind(self, address))
    with pytest.raises(ConnectionRefusedError):
        open_socket(address, 5, source="127.0.0.1")


def test_a_signature_holds_for_one_key_one_place_and_one_value():
    sealed = secret.seal("key", "here", {"a": 1})
    assert secret.unseal("key", "here", sealed) == {"a": 1}
    forged = sealed.replace(json.dumps({"a": 1}).encode(), b'{"a": 2}')
    for arguments in (("other", "here", sealed), ("key", "there", sealed), ("key", "here", forged)):
        with pytest.raises(ValueError, match="signature"):
            secret.unseal(*arguments)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("a:1", ("a", 1)), ("a", ("a", 9)), ("[::1]:2", ("::1", 2)), ("::1", ("::1", 9))],
)
def test_addresses_are_read_with_and_without_a_port(text, expected):
    assert parse_address(text, 9) == expected
