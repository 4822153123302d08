"""A disk cache for compiled Numba kernels, which only costs time if stale, damaged or full."""

import contextlib
import functools
import hashlib
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from llvmlite import binding
from numba.core import event
from numba.core.caching import FunctionCache

from ..._utils.announcing import announce

logger = logging.getLogger(__name__)


def host_features() -> str:
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


@functools.cache
def _version(source: Path) -> str:
    """A hash of all the code that a function in `source` can reach: that file and the codecs."""
    digest = hashlib.sha256()
    for path in [source, *sorted(Path(__file__).parents[1].rglob("*.py"))]:
        with contextlib.suppress(FileNotFoundError):  # a build that ships no sources
            digest.update(path.read_bytes())
    # Hosts that share a disk would otherwise race to write one file, each for its own processor.
    digest.update(str(binding.get_host_cpu_name()).encode())
    digest.update(host_features().encode())
    return digest.hexdigest()[:8]


def name_by_source(function: Callable[..., Any]) -> None:
    """Append a hash of the source code and the processor to a function's qualified name.

    Numba's cache watches only the entry point's own file, and tells functions of one name apart
    by the order in which a process compiled them. Either could make a kernel run the wrong code.
    """
    if "<locals>" in function.__qualname__:
        raise ValueError(f"Give each {function.__qualname__} a __qualname__ of its own.")
    function.__qualname__ += f"_{_version(Path(function.__code__.co_filename))}"


class _ForgivingCache(FunctionCache):
    """Numba's disk cache, changed so that a failure to read or write it is never an error."""

    _has_warned = False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None
        # The index is written before the code, so it may point at what another entry left.
        arguments = tuple(getattr(signature, "args", signature))
        return compiled if compiled and tuple(compiled.signature.args) == arguments else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            if not _ForgivingCache._has_warned:
                _ForgivingCache._has_warned = True
                logger.warning(
                    "The kernels cannot be kept in %s (%s), so every start compiles them. Free "
                    "some space, or set NUMBA_CACHE_DIR.",
                    self.cache_path,
                    error,
                )


class _CompilingNotice(event.Listener):
    """Says once why the first start on a host is slow. Numba tells it only of real compiling."""

    def __init__(self) -> None:
        self._is_due = os.environ.get("LOCAL_RANK", "0") == "0"  # one line for a host

    def on_start(self, compiling: Any) -> None:
        if self._is_due and compiling.data["dispatcher"].__module__.startswith("actc_torch."):
            self._is_due = False
            announce(
                __name__,
                "actc: compiling the kernels for this processor, which takes about a minute. They "
                "are kept on disk, so later starts on this host skip it.",
            )

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _CompilingNotice())


def keep_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable
        dispatcher._cache = _ForgivingCache(function)
