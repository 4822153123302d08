"""Which of a text's examples are held out, and the shuffled order of the others."""

import itertools
import math

from ..compression.randomness import message_seed

_HELD_OUT_EVERY = 20  # examples
_GOLDEN = (math.sqrt(5) - 1) / 2


class Order:
    """A shuffle of `count` examples that takes no memory. Every twentieth one is held out.

    If the last `set_aside` examples are a validation set, only those are held out.
    """

    def __init__(self, count: int, set_aside: int = 0) -> None:
        self._is_interleaved = not set_aside
        self.held_out = set_aside or math.ceil(count / _HELD_OUT_EVERY)
        self.trainable = count - self.held_out
        # Steps of this length visit every example once, and any few of them lie far apart.
        strides = itertools.count(round(_GOLDEN * self.trainable))
        self._stride = next(s for s in strides if math.gcd(s, self.trainable) == 1)

    def training(self, first: int, count: int, seed: int) -> list[int]:
        """`count` indices, from position `first` of an endless order.

        Each epoch of that order holds every training example once.
        """
        indices = []
        for position in range(first, first + count):
            epoch, place = divmod(position, self.trainable)
            index = (place * self._stride + message_seed(seed, 0, epoch)) % self.trainable
            indices.append(index + self._is_interleaved * (index // (_HELD_OUT_EVERY - 1) + 1))
        return indices

    def validation(self, limit: int) -> list[int]:
        """The indices of at most `limit` held-out examples, spread evenly."""
        count = min(limit, self.held_out)
        places = (k * self.held_out // count for k in range(count))
        return [k * _HELD_OUT_EVERY if self._is_interleaved else self.trainable + k for k in places]
