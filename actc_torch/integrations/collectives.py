"""Small collective calls among all processes of a framework's job. Nothing is pickled."""

import json
import os
import secrets
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from ..transport.zeromq.redirection import LATE_VARIABLE

_SLICE = 2**24  # bytes


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def rank() -> int:
    return dist.get_rank() if is_distributed() else 0


def has_started_late() -> bool:
    """Whether `actc launch` has started this process into a job that was already running."""
    return bool(os.environ.get(LATE_VARIABLE))


def _device() -> torch.device:
    is_nccl = dist.get_backend() == "nccl"
    return torch.device("cuda", torch.cuda.current_device()) if is_nccl else torch.device("cpu")


def _all_gather(own: torch.Tensor) -> list[torch.Tensor]:
    parts = [torch.empty_like(own, device=_device()) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, own.to(_device()))
    return [part.cpu() for part in parts]


def gather_json(value: Any) -> dict[int, Any]:
    """A JSON value from each process that is present, by rank."""
    if not is_distributed():
        return {0: value}
    text = json.dumps([rank(), value]).encode()
    longest = max(map(int, _all_gather(torch.tensor([len(text)], device="cpu"))))
    parts = _all_gather(torch.frombuffer(bytearray(text.ljust(longest)), dtype=torch.uint8))
    told = dict(json.loads(part.numpy().tobytes()) for part in parts)
    return {k: told[k] for k in sorted(told)}


def broadcast_file(path: Path | None, size: int, root: int) -> None:
    """The `root` reads so many bytes from its `path`. Each other that has one writes them there."""
    with Path(path or os.devnull).open("rb" if rank() == root else "wb") as file:
        for start in range(0, size, _SLICE):
            count = min(_SLICE, size - start)
            data = bytearray(file.read(count) if rank() == root else count)
            values = torch.frombuffer(data, dtype=torch.uint8).to(_device())
            dist.broadcast(values, root)
            if rank() != root:
                file.write(values.cpu().numpy().data)


def is_first_in(folder: Path, takes_part: bool = True) -> bool:
    """Whether no lower rank that `takes_part` has this very folder, as on a shared disk."""
    if not is_distributed():
        return takes_part
    mark = folder / f".actc-{secrets.token_hex(8)}"
    if takes_part:
        folder.mkdir(parents=True, exist_ok=True)
        mark.touch()
    try:
        marks = gather_json(mark.name if takes_part else None)
        is_shared = any(
            name and (folder / name).exists() for k, name in marks.items() if k < rank()
        )
        dist.barrier()
    finally:
        mark.unlink(missing_ok=True)
    return takes_part and not is_shared
