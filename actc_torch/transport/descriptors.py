"""Keeping enough file descriptors free. libzmq aborts the process when it cannot get one."""

import contextlib
import errno
import sys

import psutil

#: So many must be free before ZeroMQ opens anything. One context with its sockets takes fewer.
SPARE = 48

_WANTED = 65536, 10240  # macOS starts with 256, and may refuse more than the second


def limit() -> int:
    """The most that this process may have open, after raising that as far as it may."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    soft, hard = (sys.maxsize if each == resource.RLIM_INFINITY else each for each in limits)
    for wanted in (min(each, hard) for each in _WANTED):
        with contextlib.suppress(ValueError, OSError):
            if wanted > soft:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, limits[1]))
            return max(soft, wanted)
    return soft


def shortage(needed: int) -> str:
    """Why this process cannot have so many open in all. It is empty if it can."""
    if needed <= (most := limit()):
        return ""
    return (
        f"This process needs about {needed} open files, and may have only {most}. Raise the limit "
        "with `ulimit -n`, or with --ulimit nofile in Docker."
    )


def check_spare() -> None:
    """Raises OSError unless `SPARE` are free."""
    if sys.platform == "win32":
        return
    used = limit()
    with contextlib.suppress(OSError, psutil.Error):  # counting them takes one too
        used = psutil.Process().num_fds()
    if problem := shortage(used + SPARE):
        raise OSError(errno.EMFILE, problem)
