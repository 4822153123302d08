"""The fine-tune as users run it: `actc launch train` on two hosts, each with its own disk."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from huggingface_hub.constants import HF_HOME
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from actc_torch.training.config import path_for
from actc_torch.training.finetuning.hub import fetch_weights, find_settings

from ..networks import lab
from .cases import BUDGET

MBIT = 100


def _inside(machine, code):
    command = [
        sys.executable,
        "-c",
        f"from experiments import namespaces; print(namespaces.{code})",
    ]
    return subprocess.check_output(machine.host.wrap(command), env=lab.installed(), text=True)


def run_command(config, lr, kills):
    """If it `kills`, the second host goes down after a checkpoint, and is started again."""
    # The namespaces cannot reach the hub, so they use its cache.
    fetch_weights(config.model, find_settings(config.model))
    environment = lab.installed() | {"HF_HOME": HF_HOME, "HF_HUB_OFFLINE": "1"}
    flags = ["--model", config.model, "--auto", "--bit-budget", BUDGET, "--lr", lr]
    flags += ["--batch-size", config.batch_size, "--context", config.context]
    flags += ["--steps", config.steps, "--eval-every", config.steps]
    flags += ["--save-every", config.steps // 3]
    flags += ["--on-failure", "continue"] * kills
    texts = [os.fspath(path_for(config.text, rank)) for rank in (0, 1)]
    with (
        tempfile.TemporaryDirectory() as folder,
        lab.machines(Path(folder), 2, environment=environment, seconds=10**4) as (first, second),
    ):
        for machine in (first, second):
            _inside(machine, f"limit_uplink({MBIT})")
        words = ["actc", "launch", "--invite", "train", *flags, "--text", texts[0]]
        first.start(shlex.join(map(str, words)))
        second.start(first.line_to_paste().replace(*map(shlex.quote, texts)))
        first.wait_for("actc: AdamW")
        start = time.monotonic()
        if kills:
            second.wait_until(lambda: list(second.disk.glob("runs/*/checkpoints/*/*.ckpt")))
            time.sleep((time.monotonic() - start) / 5)
            second.kill()
            second.start()
            second.wait_for("rejoined")  # or the score would be that of one text
        outputs = [machine.end() for machine in (first, second)]
        seconds = time.monotonic() - start
        events = EventAccumulator(str(next(first.disk.glob("runs/*/tensorboard/agent-0")))).Reload()
        return {
            "score": events.Scalars("validation/loss")[-1].value,
            "bytes": max(int(_inside(machine, "bytes_sent()")) for machine in (first, second)),
            "seconds": seconds,
            "notes": re.findall(r"actc: .*|Agent \d, round .*", "".join(outputs)),
        }
