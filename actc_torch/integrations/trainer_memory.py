"""`auto_find_batch_size`, under which all agents have to start again when one runs out of memory.

That agent raises a flag, and takes steps of length 0 until the flag has reached the others.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from accelerate.utils.memory import should_reduce_batch_size

from .._utils.patching import replaced
from .flags import Flags

_FLAG = "out of memory"


class FullMemory:
    """Turns one agent's error into the same error on all. It does nothing without that option."""

    def __init__(self, trainer: Any, flags: Flags) -> None:
        self._trainer, self._flags = trainer, flags
        self._is_on = bool(trainer.args.auto_find_batch_size)

    @property
    def is_idle(self) -> bool:
        return self._flags.is_raised(_FLAG)

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if not (self._is_on and should_reduce_batch_size(error)):
                raise
            self._trainer.model.zero_grad()
            self._flags.raise_(_FLAG)

    def guarding_steps(self) -> contextlib.AbstractContextManager[None]:
        """An optimizer allocates its state in its first step."""
        optimizer, agent = self._trainer.optimizer, self._flags.agent
        usual = optimizer.step

        def step() -> None:
            before = agent.steps
            if not self.is_idle:
                with self.catching():
                    usual()
            if agent.steps == before:
                agent.skip_step()

        return replaced(optimizer, "step", step) if self._is_on else contextlib.nullcontext()

    def check(self, flags: set[str]) -> None:
        if _FLAG in flags:
            raise RuntimeError("An agent ran out of memory.")  # Accelerate looks for these words

    def check_at_the_end(self) -> None:
        """Collective."""
        if self._is_on:
            self.check(self._flags.settle())
