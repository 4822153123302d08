"""What the tests of the transport and of the cluster share."""

import pytest

from actc_torch.cluster.watchdog import TimeoutWatchdog
from tests.harness import ZEROMQ
from tests.problems import small_model, train, wrapped
from tests.transport import libuv

SECRET = {"ACTC_SECRET": "correct horse"}
TCP_ONLY = {"ACTC_TEST_LIBUV": ""}
both_transports = pytest.mark.parametrize("rules", [{}, libuv.RULES], ids=["tcp", "libuv"])
#: gloo's two, and the other engine.
all_transports = pytest.mark.parametrize(
    "rules", [{}, libuv.RULES, ZEROMQ], ids=["tcp", "libuv", "zeromq"]
)
both_engines = pytest.mark.parametrize("rules", [TCP_ONLY, ZEROMQ], ids=["gloo", "zeromq"])


def group_of(agent):
    return getattr(agent, "communicator", agent)._coordinator.group


def connections_of(agent):
    return group_of(agent)._network.transport.pool.connections


def shorten_timeout(seconds):
    """From now on, in this process. A start on a busy machine would not survive it."""
    check = TimeoutWatchdog.check

    def check_sooner(watchdog, *arguments):
        watchdog._timeout = seconds
        check(watchdog, *arguments)

    TimeoutWatchdog.check = check_sooner


def train_briefly(rank, mode, seed=0, timeout=20):
    model = small_model(seed)
    optimizer = wrapped(model, on_failure=mode, timeout=timeout)
    train(model, optimizer, rank, range(3))
    seeds = optimizer.gather(seed)
    optimizer.close()
    return seeds
