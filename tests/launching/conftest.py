"""Two hosts: network namespaces whose names resolve to loopback."""

import contextlib

import pytest

from experiments import namespaces
from tests.commands import started, warm


@pytest.fixture
def two_hosts(tmp_path):
    """Starts a command on host 0 or 1, each with a disk of its own and no variable set."""
    with namespaces.network(2) as hosts, contextlib.ExitStack() as stack:

        def on(host, command, env=None, **environment):
            plain = {name: value for name, value in (env or warm()).items() if "GLOO" not in name}
            (disk := tmp_path / str(host)).mkdir(exist_ok=True)
            named = ["unshare", "--uts", "sh", "-c", f"hostname localhost && exec {command}"]
            plain["XDG_CACHE_HOME"] = str(tmp_path / "cache")  # for the secret that it makes
            options = {"cwd": disk, "env": plain | environment}
            return stack.enter_context(started(hosts[host].wrap(named), **options))

        on.hosts = hosts
        yield on
