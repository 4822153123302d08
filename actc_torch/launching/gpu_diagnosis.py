"""What `actc doctor` finds out about this host's GPUs."""

from collections.abc import Iterator

import torch

from ..compression.geometry import TILE
from ..gossip.backends.staging import is_staged
from ..gossip.backends.timing import round_and_copy
from ..gossip.backends.triton import availability, self_check

_ENTRIES = 2**24


def _devices() -> dict[torch.device, str]:
    if is_staged(cpu := torch.device("cpu")):
        return {cpu: "Triton's interpreter"}
    if torch.backends.mps.is_available():
        return {torch.device("mps", 0): "Apple's GPU"}
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return {torch.device("cuda", k): torch.cuda.get_device_name(k) for k in range(count)}


def findings() -> Iterator[tuple[str, str]]:
    if not (devices := _devices()):
        yield "gpu", "none that torch can use, so rounds run in the CPU's fused kernels"
    for device, name in devices.items():
        try:
            yield str(device), f"{name}: {_backend_in_use(device)}"
            entries = TILE if device.type == "cpu" else _ENTRIES
            for spec in ("qsgd:4", "eden:1"):
                round_, copy = round_and_copy(device, spec, entries)
                cost = f"{1e3 * round_:,.1f} ms, {round_ / copy:,.1f} times a copy"
                yield "", f"a round of {spec} on {entries:,} parameters takes {cost}"
        except RuntimeError as error:  # it may be full, or in use; the links are still worth trying
            yield "", f"could not be timed: {str(error).strip().splitlines()[0]}"


def _backend_in_use(device: torch.device) -> str:
    if reason := availability.why_not(device):
        return f"rounds run in plain torch, because {reason}"
    if cause := self_check.fault(device):
        return f"the Triton kernels FAIL their check ({cause}), so rounds run in plain torch"
    return "the Triton kernels pass their check"
