"""`actc train` at a slow pace, so that a job lasts while its hosts come and go.

The first argument is the steps in a minute. A file `hurry` in the folder above ends the pauses: for
good, or up to the step that it holds. A file `slow` in this folder holds a host's further seconds
for each step, and a file `faulty` multiplies its learning rate by 300.
"""

import contextlib
import sys
import time
from pathlib import Path

from actc_torch._utils.patching import replaced
from actc_torch.cli import main
from actc_torch.training.trainer import Trainer


def number_in(path, if_empty=0.0):
    with contextlib.suppress(FileNotFoundError):
        return float(Path(path).read_text() or if_empty)
    return 0.0


def paced(trainer, *given):
    """The last steps are ever slower, so that a short job outlasts a slow scenario too."""
    pause, remaining = 60 / float(sys.argv[1]), trainer.total - trainer.optimizer.steps
    if trainer.optimizer.steps >= number_in("../hurry", if_empty=trainer.total):
        time.sleep(min(pause * max(100 / remaining, 1), 4))
    time.sleep(number_in("slow"))
    config = trainer.config
    with replaced(
        config, "lr", 300 * trainer.task.learning_rate if Path("faulty").exists() else config.lr
    ):
        take_step(trainer, *given)


if __name__ == "__main__":
    take_step, Trainer._step = Trainer._step, paced
    sys.exit(main(["train", *sys.argv[2:]]))
