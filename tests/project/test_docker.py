"""The Dockerfile and the compose file, without Docker."""

import os
import sys

import yaml

from actc_torch.cli import main
from tests.commands import (
    fresh,
    run,
    write_script,
)
from tests.harness import ROOT


def test_the_dockerfile_passes_hadolint():
    run("hadolint", "docker/Dockerfile", cwd=ROOT, env=fresh())


def test_the_compose_file_starts_each_agent_once(monkeypatch, tmp_path, capfd):
    """A script that prints its rank stands in for each agent's interpreter."""
    services = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
    agent = write_script(tmp_path / "python", 'echo "$ACTC_AGENT of $ACTC_AGENTS"')
    monkeypatch.setattr(sys, "executable", str(agent))
    monkeypatch.setattr(os, "environ", os.environ.copy())
    for name, service in services.items():
        if name.startswith("agent"):
            assert main([*service["entrypoint"][1:], *service["command"]]) == 0
    assert capfd.readouterr().out.splitlines() == [f"{rank} of 4" for rank in range(4)]
