"""`actc train` at a slow pace, so that a job lasts while its hosts come and go.

The first argument is the steps in a minute. A file `hurry` in the folder above ends the pauses.
"""

import sys
import time
from pathlib import Path

from actc_torch.cli import main
from actc_torch.training.trainer import Trainer


def paced(trainer, *given):
    """The last steps are ever slower, so that a short job outlasts a slow scenario too."""
    pause, remaining = 60 / float(sys.argv[1]), trainer.total - trainer.optimizer.steps
    if not Path("../hurry").exists():
        time.sleep(min(pause * max(100 / remaining, 1), 4))
    take_step(trainer, *given)


if __name__ == "__main__":
    take_step, Trainer._step = Trainer._step, paced
    sys.exit(main(["train", *sys.argv[2:]]))
