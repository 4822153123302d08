"""Giving a framework's checkpoint to the hosts that lack it, so that a resume needs no shared disk.

A file that torch has pickled is not sent as it is. The sender reads it with `weights_only=True` and
sends its values, and the receiver writes a file of its own.
"""

import contextlib
import pickle
import shutil
import tempfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import torch

from .._utils import archive
from .._utils.announcing import announce, show_bytes
from ..errors import CheckpointError, PeerError
from .collectives import broadcast_file, gather_json, is_first_in, rank
from .keeping import SET_ASIDE, Disk

_PICKLED = (".pt", ".pth", ".bin", ".pkl")
_OF_ONE_PROCESS = ("rng_state*", "random_states_*", "*.actc", ".actc-*", "training_args.bin")
_ADVICE = "Copy the checkpoint to every host."


def fetch_folder(
    folder: Path, holder: int, lacking: Collection[int], last: str, make_room: Callable[[], None]
) -> None:
    """Collective: the `lacking` ranks fill their `folder` from the holder's.

    They call `make_room` first. The files take their places once all have arrived. The one named
    `last` does so after the others, so it shows that the folder is whole.
    """
    writes, disk = is_first_in(folder, rank() in lacking), Disk()
    staging = folder / ".actc-fetched"
    with disk.trying(folder):
        if writes:
            make_room()
    with tempfile.TemporaryDirectory(prefix="actc-") as scratch, contextlib.ExitStack() as stack:
        if writes:
            stack.callback(shutil.rmtree, staging, ignore_errors=True)

        def list_files() -> dict[str, Path]:
            paths = [p for p in folder.rglob("*") if p.is_file() and _is_common(p, folder)]
            paths.sort(key=lambda path: path.name == last)
            return {
                path.relative_to(folder).as_posix(): _sendable(path, Path(scratch, str(k)))
                for k, path in enumerate(paths)
            }

        sources, sizes = _offer(list_files, holder, lacking)
        for name, size in sizes.items():
            path = staging / _inside(name)
            _transfer(path if writes else sources.get(name), size, holder, disk)
            with disk.trying(folder):
                if writes and path.suffix in _PICKLED:
                    torch.save(archive.read(path), path)
        with disk.trying(folder):
            if writes and not disk.problem:
                (folder / last).unlink(missing_ok=True)
                for name in sizes:
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (staging / name).replace(folder / name)
    _check(holder, disk)  # those that share a writer's folder wait for it here


def _transfer(path: Path | None, size: int, holder: int, disk: Disk) -> None:
    """Collective: from the holder's `path` to each other one."""
    with disk.trying(path), contextlib.ExitStack() as stack:
        file = None
        with disk.trying(path):
            if path is not None:
                path.parent.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(path.open("rb" if rank() == holder else "wb"))
        broadcast_file(file, size, holder)
    _check(holder, disk)


def fetch_value(value: Any, holder: int, lacking: Collection[int]) -> Any:
    """Collective: the holder's nested `value` on the `lacking` ranks, and its own on each other."""
    with tempfile.TemporaryDirectory(prefix="actc-") as scratch:
        path = Path(scratch, "value")

        def write() -> dict[str, Path]:
            archive.write(path, value)
            return {"value": path}

        _, sizes = _offer(write, holder, lacking)
        _transfer(path if rank() in (holder, *lacking) else None, sizes["value"], holder, Disk())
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
    told = _answer_of(holder, gather_json(offer))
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


def _answer_of(holder: int, told: Mapping[int, Any]) -> Any:
    if holder not in told:
        message = f"Rank {holder} was lost while it sent the checkpoint. {_ADVICE}"
        raise CheckpointError(message) from PeerError("it was lost", holder)
    return told[holder]


def _check(holder: int, disk: Disk) -> None:
    """Collective."""
    _answer_of(holder, told := gather_json(disk.problem))
    if problem := next(filter(None, told.values()), None):
        raise CheckpointError(
            f"A host needs room for the checkpoint that it lacks. Free its disk, or give it "
            f"another folder. {problem}"
        )


def _is_common(path: Path, folder: Path) -> bool:
    is_apart = path.relative_to(folder).parts[0].startswith(("host-of-rank-", ".actc-", SET_ASIDE))
    return not (is_apart or any(map(path.match, _OF_ONE_PROCESS)))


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
