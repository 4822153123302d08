"""The *quota*: how much of the host's memory the large buffers of this process may take.

Buffers beyond it are mapped from files. The kernel writes such a file back whenever it has changed,
which wears a disk. So the quota is all that the host can spare, and not the least that will do.
"""

import contextlib
import math
import os
import weakref
from collections import ChainMap
from collections.abc import Sequence
from pathlib import Path

import psutil
from torch import Tensor

VARIABLE = "ACTC_HOST_COPIES"
#: The float32 copies of the trained parameters that an agent needs, and those that it likes.
LEAST_COPIES, USUAL_COPIES = 2.0, 3.6
# In blocks that are too small to be mapped, and in the threads' heaps: copies, and further bytes.
_UNCOUNTED, _FIXED = 0.4, 45e6
_OPTIMIZER_COPIES = 3  # the gradients and Adam's moments, which come with the first step
_FOR_TURNS = 1.75  # copies that a whole model leaves for an owner's state and the turns in flight
_USABLE = 0.8  # of the free memory
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_memory() -> int:
    """All of it, or what a container or a Slurm job may use."""
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _free_for_this_agent() -> float:
    agents = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    within_limit = host_memory() / agents - psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available / agents, within_limit)


def given_copies() -> float | None:
    if not (text := os.environ.get(VARIABLE)):
        return None
    with contextlib.suppress(ValueError):
        if float(text) >= LEAST_COPIES:
            return float(text)
    raise ValueError(
        f"{VARIABLE} is {text!r}. It is the most float32 copies of the trained parameters that an "
        f"agent keeps in memory. Set it to {LEAST_COPIES:.0f} or more, or unset it."
    )


class Quota:
    """It has no limit until a model has made its claim."""

    def __init__(self) -> None:
        #: For each holder of parameters, their bytes by their ids. Two may hold the same ones.
        self.claims = weakref.WeakKeyDictionary[object, dict[int, int]]()
        self._held: dict[int, int] = {}  # a finalizer may run in any thread, so there is no sum
        self._limit = self._spared = 0.0

    def claim(self, holder: object, tensors: Sequence[Tensor]) -> None:
        """Before a shared model of these parameters takes any memory, for as long as `holder`."""
        if holder in self.claims:
            return
        given, is_on_host = given_copies(), all(each.is_cpu for each in tensors)
        self.claims[holder] = {id(t): t.numel() * max(t.element_size(), 4) for t in tensors}
        copy = sum(ChainMap(*self.claims.values()).values())
        free = _free_for_this_agent() + self.held - is_on_host * _OPTIMIZER_COPIES * copy
        wanted = max(given * copy if given else _USABLE * free, LEAST_COPIES * copy)
        self._limit, self._spared = wanted - _UNCOUNTED * copy - _FIXED, _FOR_TURNS * copy

    def count(self, pages: object, nbytes: int) -> None:
        """Until the `pages` are freed."""
        self._held[id(pages)] = nbytes
        weakref.finalize(pages, self._held.pop, id(pages)).atexit = False

    @property
    def held(self) -> int:
        return sum(self._held.copy().values())

    @property
    def room(self) -> float:
        return self._limit - self.held if self.claims else math.inf

    def can_keep(self, nbytes: int) -> bool:
        """For a buffer that lasts. Temporaries come first, since mapping them costs most."""
        return nbytes + min(4 * nbytes, self._spared) <= self.room


quota = Quota()
