"""Running `python`, `actc` and `torchrun` as a user's shell does, fresh or from a fork server."""

import contextlib
import functools
import multiprocessing
import os
import shlex
import socket
import subprocess
import sys
import zlib
from pathlib import Path

import psutil
from filelock import FileLock

from tests import warm_python
from tests.harness import wait_until

SECONDS = 300  # until a command counts as hanging

_COMMANDS = {"python": "", "actc": "-m actc_torch", "torchrun": "-m torch.distributed.run"}
_ALWAYS_IMPORTED = ("actc_torch.cli", "sklearn.datasets", "torch.distributed.run", "tqdm")


def fresh():
    """An environment whose commands are the installed ones. Each start takes seconds."""
    return _with_commands_from(Path(sys.executable).parent)


def warm(*modules):
    """An environment whose commands, and the agents that they start, fork from a server that has
    imported torch and `modules`. See `tests.warm_python`."""
    return _with_commands_from(_stand_ins(modules)) if sys.platform == "linux" else fresh()


def _with_commands_from(folder):
    return os.environ | {
        "PATH": f"{folder}{os.pathsep}{os.environ['PATH']}",
        "OMP_NUM_THREADS": "1",
    }


@functools.cache
def _stand_ins(modules):
    """The first worker to ask for these modules starts their server."""
    folder = Path(os.environ["ACTC_TEST_SERVERS"], str(zlib.crc32(repr(modules).encode())))
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            folder.mkdir()
            _start_server(folder, modules)
    return folder


def _start_server(folder, modules):
    address = str(folder / "socket")
    stand_in = shlex.join([sys.executable, "-IS", warm_python.__file__, address])
    for name, arguments in _COMMANDS.items():
        write_script(folder / name, f'exec {stand_in} {arguments} "$@"')
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address)
        listener.listen()
        arguments = listener, str(folder / "python"), (*_ALWAYS_IMPORTED, *modules)
        context = multiprocessing.get_context("forkserver")  # the harness's, which has torch
        context.Process(target=warm_python.serve, args=arguments, daemon=True).start()


def write_script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


@contextlib.contextmanager
def started(command, env=None, **options):
    """A running command, warm by default. It is killed at the end, with what it has started."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options
    words = list(map(str, command))
    with subprocess.Popen(words, env=env or warm(), start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            for each in descendants(process) if process.poll() is None else []:
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()
            process.kill()


def descendants(process):
    """Oldest first. Those of a warm command belong to the fork that stands behind it."""
    found = []
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(warm_python.fork_behind(process.pid))
        found = parent.children(recursive=True)
    return sorted(found, key=lambda each: (each.create_time(), each.pid))


def output_of(process, code=0):
    """The rest of what it prints. It must end with `code`."""
    output = process.stdout.read()
    assert process.wait(SECONDS) == code, output
    return output


def read_until(process, words):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if words in line:
            return "".join(lines)
    raise AssertionError("".join(lines))


def run(*command, **options):
    """A command that has succeeded, with its `stdout` and `stderr` apart."""
    with started(command, stderr=subprocess.PIPE, **options) as process:
        stdout, stderr = process.communicate(timeout=SECONDS)
    assert process.returncode == 0, stdout + stderr
    return subprocess.CompletedProcess(command, 0, stdout, stderr)


def await_checkpoint(folder):
    """A second checkpoint has begun, so the first is whole."""
    wait_until(lambda: len(list(folder.glob("**/checkpoints/*"))) > 1, SECONDS)
