"""A full disk for one process."""

import contextlib

import pytest


@contextlib.contextmanager
def full_disk(is_full=True, room=0):
    """Inside, no file of this process can grow beyond `room` bytes."""
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room if is_full else usual[0], usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
