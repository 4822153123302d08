"""The Dockerfile and the compose file, without Docker."""

import os
import subprocess
import sys

import yaml

from actc_torch.cli import main
from tests.commands import (
    fresh,
    read_until,
    run,
    started,
    warm,
    write_script,
)
from tests.harness import ROOT


def test_the_dockerfile_passes_hadolint():
    run("hadolint", "docker/Dockerfile", cwd=ROOT, env=fresh())


def test_the_compose_file_starts_each_agent_once_with_the_secret_that_its_store_made(
    tmp_path, monkeypatch
):
    """A script that prints its rank stands in for each agent's interpreter."""
    services = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
    store = services.pop("store")
    variables = store["environment"] | {"ACTC_SECRET": ""}
    check = ["sh", "-c", store["healthcheck"]["test"][1].replace("$$", "$")]
    assert subprocess.run(check, cwd=tmp_path, env=variables).returncode == 1
    with started(["actc", *store["command"][:-1], 0], warm() | variables, cwd=tmp_path) as process:
        printed = read_until(process, "The store listens")
    run(*check, cwd=tmp_path, env=variables)
    made = (tmp_path / variables["ACTC_SECRET_FILE"]).read_text().strip()
    assert len(made) == 32 and made not in printed
    assert not any("secret" in volume for volume in services.pop("tensorboard")["volumes"])
    agent = write_script(tmp_path / "python", 'echo "$ACTC_AGENT of $ACTC_AGENTS" >> ranks')
    monkeypatch.setattr(sys, "executable", str(agent))
    monkeypatch.setattr(os, "environ", os.environ.copy() | variables)
    monkeypatch.chdir(tmp_path)
    for service in services.values():
        assert all(service[name] == store[name] for name in ("environment", "volumes"))
        assert main([*service["entrypoint"][1:], *service["command"]]) == 0
    assert (tmp_path / "ranks").read_text().splitlines() == [f"{rank} of 4" for rank in range(4)]
