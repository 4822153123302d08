"""Giving a framework's checkpoint to the hosts that lack it, so that a resume needs no shared disk.

A file that torch has pickled is not sent as it is. The sender reads it with `weights_only=True` and
sends its values, and the receiver writes a file of its own.
"""

import contextlib
import pickle
import tempfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import torch

from .._utils import archive
from .._utils.announcing import announce, show_bytes
from ..errors import CheckpointError
from .collectives import broadcast_file, gather_json, is_first_in, rank

_PICKLED = (".pt", ".pth", ".bin", ".pkl")
_OF_ONE_PROCESS = ("rng_state*", "random_states_*", "*.actc", ".actc-*", "training_args.bin")
_ADVICE = "Copy the checkpoint to every host."


def find_holder(positions: Mapping[int, Any]) -> tuple[int | None, list[int]]:
    """The first rank with the newest checkpoint, and the ranks that lack that one.

    Each rank's position is None, or anything by which checkpoints sort.
    """
    held = {k: position for k, position in positions.items() if position is not None}
    holder = max(held, key=held.__getitem__, default=None)
    return holder, [k for k in positions if holder is not None and held.get(k) != held[holder]]


def fetch_folder(folder: Path, holder: int, lacking: Collection[int], last: str) -> None:
    """Collective: the `lacking` ranks fill their `folder` from the holder's.

    The file named `last` is written after all others, so it shows that the folder is whole.
    """
    writes = is_first_in(folder, rank() in lacking)
    with tempfile.TemporaryDirectory(prefix="actc-") as scratch:

        def list_files() -> dict[str, Path]:
            paths = [p for p in folder.rglob("*") if p.is_file() and _is_common(p, folder)]
            paths.sort(key=lambda path: path.name == last)
            return {
                path.relative_to(folder).as_posix(): _sendable(path, Path(scratch, str(k)))
                for k, path in enumerate(paths)
            }

        sources, sizes = _offer(list_files, holder, lacking)
        if writes:
            (folder / last).unlink(missing_ok=True)
        for name, size in sizes.items():
            target = folder / _inside(name)
            partial = target.with_name(f".actc-{target.name}")
            if writes:
                target.parent.mkdir(parents=True, exist_ok=True)
            broadcast_file(partial if writes else sources.get(name), size, holder)
            _check_present(holder)
            if writes and target.suffix in _PICKLED:
                torch.save(archive.read(partial), partial)
            if writes:
                partial.replace(target)
    gather_json(None)  # those that share a writer's folder wait for it


def fetch_value(value: Any, holder: int, lacking: Collection[int]) -> Any:
    """Collective: the holder's nested `value` on the `lacking` ranks, and its own on each other."""
    with tempfile.TemporaryDirectory(prefix="actc-") as scratch:
        path = Path(scratch, "value")

        def write() -> dict[str, Path]:
            archive.write(path, value)
            return {"value": path}

        _, sizes = _offer(write, holder, lacking)
        broadcast_file(path if rank() in (holder, *lacking) else None, sizes["value"], holder)
        _check_present(holder)
        return archive.read(path) if rank() in lacking else value


def _offer(
    list_files: Callable[[], dict[str, Path]], holder: int, lacking: Collection[int]
) -> tuple[dict[str, Path], dict[str, int]]:
    """Collective: the holder's files, and on all ranks their sizes. All fail if it does."""
    sources: dict[str, Path] = {}
    offer: dict[str, int] | str = {}
    if rank() == holder:
        try:
            sources = list_files()
            offer = {name: path.stat().st_size for name, path in sources.items()}
        except (OSError, TypeError, RuntimeError, pickle.UnpicklingError) as error:
            offer = str(error).splitlines()[0]
    told = gather_json(offer).get(holder, "it was lost")
    if isinstance(told, str):
        raise CheckpointError(
            f"Ranks {list(lacking)} lack the checkpoint, and rank {holder} cannot send it: {told} "
            f"{_ADVICE}"
        )
    if rank() == holder:
        announce(
            __name__,
            f"actc: ranks {list(lacking)} lack the checkpoint, so rank {holder} sends them "
            f"{show_bytes(sum(told.values()))}. To spare that, copy it to their hosts first.",
        )
    return sources, told


def _check_present(holder: int) -> None:
    if holder not in gather_json(None):
        raise CheckpointError(f"Rank {holder} was lost while it sent the checkpoint. {_ADVICE}")


def _is_common(path: Path, folder: Path) -> bool:
    is_another_hosts = path.relative_to(folder).parts[0].startswith("host-of-rank-")
    return not (is_another_hosts or any(map(path.match, _OF_ONE_PROCESS)))


def _sendable(path: Path, scratch: Path) -> Path:
    if path.suffix not in _PICKLED:
        return path
    archive.write(scratch, torch.load(path, map_location="cpu", weights_only=True))
    return scratch


def _inside(name: str) -> PurePosixPath:
    with contextlib.suppress(TypeError):
        path = PurePosixPath(name)
        if not (path.is_absolute() or ".." in path.parts or set(name) & set("\\:")):
            return path
    raise CheckpointError(f"Another rank offered the file {name!r}, outside the checkpoint.")
