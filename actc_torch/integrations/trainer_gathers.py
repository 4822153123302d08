"""Answering the gathers that `Trainer` and TRL make in every step, without a message."""

import contextlib
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

from accelerate.utils import recursively_apply
from torch import Tensor

from .._utils.patching import replaced
from ..optim.optimizer import ACTCOptimizer

#: The modules whose gathers in a training step are all for metrics. Other trainers, such as GRPO's
#: and KTO's, feed theirs into the loss, and so get the true answer.
_ONLY_FOR_METRICS = tuple(f"trl.trainer.{name}_trainer" for name in ("sft", "dpo", "reward"))


class LocalGathers:
    """Takes the place of an accelerator's `gather`, within the blocks below."""

    def __init__(self, accelerator: Any) -> None:
        self._accelerator = accelerator
        self.is_evaluating = False
        #: Turns this step's loss, which was divided by all agents' count, into its own mean.
        self.to_own_mean: Tensor | float = 1.0

    def answering_locally(
        self, everything: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        """Each other rank is taken to have this rank's values, so sums keep their size."""
        usual, processes = self._accelerator.gather, self._accelerator.num_processes

        def repeated(own: Tensor) -> Tensor:
            own = own.detach().reshape(1) if own.dim() == 0 else own.detach()
            return own.repeat(processes, *[1] * (own.dim() - 1))

        def gather(data: Any) -> Any:
            if everything or _caller(sys._getframe(1)) in _ONLY_FOR_METRICS:
                return recursively_apply(repeated, data, error_on_other_type=True)
            return usual(data)

        return replaced(self._accelerator, "gather", gather)

    @contextlib.contextmanager
    def counting_items(self, agent: ACTCOptimizer | None) -> Iterator[None]:
        """A gather of a count gives this agent's, plus what the others have lately had."""
        if agent is None:
            yield
            return
        tracker, self.to_own_mean = agent._tracker, 1.0

        def gather(own: Tensor) -> Tensor:
            in_node = own
            if tracker.placement.size > 1:
                in_node = own.new_tensor(sum(tracker.placement.gather(int(own))))
            total = tracker.items.total(
                in_node, self._accelerator.num_processes // tracker.placement.size
            )
            self.to_own_mean = total / (own.clamp(min=1) * self._accelerator.num_processes)
            return total

        with replaced(self._accelerator, "gather", gather):
            yield


def _caller(frame: FrameType | None) -> str:
    """The name of the nearest module outside Accelerate."""
    while frame and frame.f_globals.get("__name__", "").startswith("accelerate."):
        frame = frame.f_back
    return frame.f_globals.get("__name__", "") if frame else ""
