"""A stand-in for gloo's libuv transport, which macOS and Windows use and Linux wheels lack.

Its rules, from gloo's source:
- A message leaves once its receive is posted, and must have that receive's very size.
- When the peer dies no wait wakes, and posting still succeeds.
- A wait that times out closes nothing.
- The connection closes only when the group and all its transfers have been dropped.
- A transfer must not be dropped while it is under way, nor be met by the peer once dropped.

Where the real one would hang or abort, this one aborts. With ACTC_TEST_LIBUV=1, every agent that
the harness starts is held to these rules.
"""

import contextlib
import ctypes
import os
import queue
import socket
import struct
import sys
import threading
import types
import weakref
from collections import Counter, defaultdict, deque

import torch.distributed as dist

from actc_torch.transport.gloo import groups

RULES = {"ACTC_TEST_LIBUV": "1"}
PREAMBLE = struct.Struct("<?QQ")  # whether data follows, the tag, the size


def broken(rule):
    print(f"libuv would hang or abort: {rule}", file=sys.stderr, flush=True)
    os.abort()


class Slot:
    """What the connection's threads know of a transfer. They do not keep it alive."""

    def __init__(self, tensor):
        self.bytes = (ctypes.c_char * tensor.nbytes).from_address(tensor.data_ptr())
        self.is_dropped = self.is_under_way = False
        self.done = threading.Event()

    def begin(self):
        if self.is_dropped:
            broken("the peer has met a transfer that was dropped")
        self.is_under_way = True

    def finish(self):
        self.is_under_way = False
        self.done.set()

    def drop(self):
        self.is_dropped = True
        if self.is_under_way and not self.done.wait(5):
            broken("a transfer was dropped in mid-message")


class Work:
    def __init__(self, group, tensor):
        self._held, self.slot = (group, tensor), Slot(tensor)
        weakref.finalize(self, self.slot.drop).atexit = False

    def wait(self, limit):
        if not self.slot.done.wait(limit.total_seconds()):
            raise RuntimeError("Timed out waiting")


class Connection:
    def __init__(self, connection):
        self.socket, self.lock, self.writes = connection, threading.RLock(), queue.SimpleQueue()
        self.sends, self.receives, self.ready = defaultdict(deque), defaultdict(deque), Counter()
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reader = threading.Thread(target=self.read, daemon=True)
        self.reader.start()
        threading.Thread(target=self.write, daemon=True).start()

    def match(self, tag):
        while self.ready[tag] and self.sends[tag]:
            self.ready[tag] -= 1
            (slot := self.sends[tag].popleft()).begin()
            self.writes.put((tag, slot))

    def fill(self, buffer):
        view = memoryview(buffer).cast("B")
        while view:
            if not (count := self.socket.recv_into(view)):
                raise OSError
            view = view[count:]

    def read(self):
        with contextlib.suppress(OSError):
            while True:
                self.fill(preamble := bytearray(PREAMBLE.size))
                has_data, tag, size = PREAMBLE.unpack(preamble)
                with self.lock:
                    if not has_data:
                        self.ready[tag] += 1
                        self.match(tag)
                        continue
                    (slot := self.receives[tag].popleft()).begin()
                if size != len(slot.bytes):
                    broken(f"{size} bytes were sent to a receive of {len(slot.bytes)}")
                self.fill(slot.bytes)
                slot.finish()
        self.writes.put(None)

    def put(self, buffer):
        view = memoryview(buffer).cast("B")
        while view:  # the tests count bytes as the kernel counts writes
            view = view[os.write(self.socket.fileno(), view) :]

    def write(self):
        with contextlib.suppress(OSError):
            for tag, slot in iter(self.writes.get, None):
                self.put(PREAMBLE.pack(bool(slot), tag, len(slot.bytes) if slot else 0))
                if slot:
                    self.put(slot.bytes)
                    slot.finish()
        self.close()
        self.reader.join()
        self.socket.close()

    def close(self):
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)


class Group:
    _Options = types.SimpleNamespace

    @staticmethod
    def create_device(hostname):
        return hostname

    def __init__(self, store, rank, size, options):
        assert size == 2
        (host,), seconds = options._devices, options._timeout.total_seconds()
        if rank:
            with socket.create_server((host, 0)) as listener:
                listener.settimeout(seconds)
                store.set("address", f"{host} {listener.getsockname()[1]}".encode())
                connection = listener.accept()[0]
        else:
            connection = socket.create_connection(tuple(store.get("address").decode().split()))
        self._connection = Connection(connection)
        weakref.finalize(self, self._connection.close).atexit = False

    def send(self, tensors, rank, tag):
        work, connection = Work(self, *tensors), self._connection
        with connection.lock:
            connection.sends[tag].append(work.slot)
            connection.match(tag)
        return work

    def recv(self, tensors, rank, tag):
        work, connection = Work(self, *tensors), self._connection
        with connection.lock:
            connection.receives[tag].append(work.slot)
            connection.writes.put((tag, None))
        return work


def install():
    groups.dist = types.SimpleNamespace(ProcessGroupGloo=Group, Store=dist.Store)
    groups.has_tcp_transport = lambda: False
