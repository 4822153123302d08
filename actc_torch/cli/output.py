"""A command's output: files, which replace nothing unasked, and progress lines if it takes long."""

import contextlib
import itertools
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

FIRST_SECONDS, EVERY_SECONDS = 3.0, 10.0


def write_files(writers: Mapping[Path, Callable[[Path], object]], force: bool) -> None:
    """Write all the files or none. To change one takes `force`, or a yes at the terminal."""
    contents = {}
    for path, write in writers.items():
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder, path.name))
            (written,) = Path(folder).iterdir()  # Matplotlib adds a suffix that is missing
            contents[path.with_name(written.name)] = written.read_bytes()
    for path, data in contents.items():
        if not force and path.is_file() and path.read_bytes() != data and not _may_replace(path):
            raise ValueError(f"{path} exists. Give another name, or add --force to overwrite it.")
    for path, data in contents.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)


def _may_replace(path: Path) -> bool:
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        return False
    print(f"Overwrite {path}? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def move_aside(folder: Path, names: Sequence[str]) -> Path | None:
    """Move those of these entries that exist into a new subfolder, and return that."""
    if not (present := [name for name in names if (folder / name).exists()]):
        return None
    aside = next(p for k in itertools.count(1) if not (p := folder / f"earlier-{k}").exists())
    aside.mkdir()
    for name in present:
        (folder / name).rename(aside / name)
    return aside


@contextlib.contextmanager
def showing_progress() -> Iterator[Callable[[str], None]]:
    """Yield a function to call with each stage's name. A thread prints the current stage."""
    stages, done, start = ["0, the graph"], threading.Event(), time.monotonic()

    def show() -> None:
        pause = FIRST_SECONDS
        while not done.wait(pause):
            print(f"After {time.monotonic() - start:.0f} s: stage {stages[-1]}", file=sys.stderr)
            pause = EVERY_SECONDS

    threading.Thread(target=show, daemon=True).start()
    try:
        yield stages.append
    finally:
        done.set()
