"""The trainer's progress bar, and the same figures as TensorBoard charts."""

import sys
import threading
import time
from typing import Any

from torch import Tensor

from .._utils.extras import require
from .task import Task

EVERY = 10  # steps
_SLOW_SECONDS = 10  # after so long it reports anyway


class Progress:
    """Reads the device's numbers only every few steps, since that waits for a GPU."""

    def __init__(self, task: Task, charts: Any, step: int, total: int, is_shown: bool) -> None:
        self._task, self._charts = task, charts
        tqdm = require("tqdm", "train").tqdm
        tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed agent would leak
        self._bar = tqdm(
            total=total, initial=step, unit="step", disable=not is_shown, desc=task.name,
            mininterval=0.2 if sys.stderr.isatty() else 10,
        )  # fmt: skip
        self._since = time.perf_counter(), task.tokens

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def is_due(self, step: int) -> bool:
        return step % EVERY == 0 or time.perf_counter() - self._since[0] > _SLOW_SECONDS

    def report(self, step: int, loss: Tensor, rate: float, norm: Tensor) -> None:
        values = {"loss": loss.item(), "learning_rate": rate, "gradient_norm": norm.item()}
        shown = f"loss={values['loss']:.3f}, lr={rate:.2g}, norm={values['gradient_norm']:.3g}"
        (then, before), now = self._since, time.perf_counter()
        if tokens := self._task.tokens - before:
            values["tokens_per_second"] = tokens / (now - then)
            shown += f", tokens/s={values['tokens_per_second']:.0f}"
        for name, value in values.items():
            self._charts.add_scalar(f"train/{name}", value, step)
        self._bar.set_postfix_str(shown, refresh=False)
        self._since = now, self._task.tokens

    def advance_to(self, step: int) -> None:
        self._bar.update(step - self._bar.n)
