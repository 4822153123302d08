"""A stand-in for `python` that has a server, with torch already imported, run its arguments.

A fresh interpreter takes seconds to import torch, and a fork takes milliseconds. The forked process
gets the stand-in's arguments, environment, folder, streams and namespaces. The stand-in passes
signals on and ends as that process ends, so shell scripts and launchers cannot tell the two apart.
What a module does when it is first imported has already happened: test that in a fresh interpreter.

The stand-in runs this file, which therefore imports little at the top.
"""

import contextlib
import marshal
import os
import signal
import socket
import sys

NAMESPACES = ("net", "uts", "mnt")
PASSED_ON = ("SIGINT", "SIGTERM", "SIGHUP")


def stand_in(address, arguments):
    numbers = [getattr(signal, name) for name in PASSED_ON]
    signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    connection.connect(address)
    namespaces = [os.open(f"/proc/self/ns/{name}", os.O_RDONLY) for name in NAMESPACES]
    lifeline, _ = os.pipe()  # the other end closes when this process ends, even by SIGKILL
    request = marshal.dumps((arguments, dict(os.environ), os.getcwd()))  # noqa: PTH109
    socket.send_fds(connection, [request], [0, 1, 2, lifeline, *namespaces])
    pid = int(connection.recv(32))
    with open("/proc/self/comm", "w") as name:  # noqa: PTH123
        name.write(f"warm {pid}")

    def pass_on(number, frame):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)

    for number in numbers:
        signal.signal(number, pass_on)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)
    code = int(connection.recv(32))
    if code < 0:
        if -code != signal.SIGKILL:
            signal.signal(-code, signal.SIG_DFL)
        signal.raise_signal(-code)
    os._exit(code)


def fork_behind(pid):
    """The id of the process that does a stand-in's work. Any other process does its own."""
    import psutil

    name = psutil.Process(pid).name()
    return int(name.split()[1]) if name.startswith("warm ") else pid


def serve(listener, executable, modules):
    """Import `modules`, then run each request until the process that started this one ends."""
    import gc
    import importlib
    import multiprocessing.connection
    import weakref

    for name in modules:
        importlib.import_module(name)
    for finalizer in weakref.finalize._registry:  # as in `tests.warm_start`
        finalizer.atexit = False
    gc.freeze()
    os.setsid()
    sys.executable = executable
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    parent = multiprocessing.parent_process().sentinel
    while parent not in multiprocessing.connection.wait([listener, parent]):
        with listener.accept()[0] as connection:
            if os.fork() == 0:
                try:
                    listener.close()
                    _answer(connection)
                finally:
                    os._exit(0)


def _answer(connection):
    """Report the id of the process that runs the request, and later its exit code."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    request, files, *_ = socket.recv_fds(connection, 2**20, 16)
    if (pid := os.fork()) == 0:
        arguments, environment, folder = marshal.loads(request)
        _take_over(files, environment, folder)
        connection.send(b"%d" % os.getpid())
        connection.close()
        os._exit(_run(arguments))
    for file in files:
        os.close(file)
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    connection.send(b"%d" % code)


def _take_over(files, environment, folder):
    import ctypes
    import fcntl
    import logging
    import multiprocessing

    streams, lifeline, namespaces = files[:3], files[3], files[4:]
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    for name, namespace in zip(NAMESPACES, namespaces, strict=True):
        is_other = os.fstat(namespace).st_ino != os.stat(f"/proc/self/ns/{name}").st_ino  # noqa: PTH116
        if is_other and ctypes.CDLL(None).setns(namespace, 0):
            raise OSError(f"Cannot enter the {name} namespace.")
        os.close(namespace)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.stdout.reconfigure(line_buffering=True, write_through=False)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    logging.root.handlers.clear()
    multiprocessing.current_process().daemon = False


def _run(arguments):
    """As `python -m MODULE ...` or `python SCRIPT ...` does. Returns the exit code."""
    import atexit
    import runpy
    import threading
    import traceback
    from pathlib import Path

    arguments, code = arguments[arguments[0] == "-u" :], 0
    try:
        if arguments[0] == "-m":
            sys.argv = arguments[1:]
            sys.path.insert(0, str(Path.cwd()))
            runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
        else:
            sys.argv = arguments
            sys.path.insert(0, str(Path(arguments[0]).parent))
            runpy.run_path(arguments[0], run_name="__main__")
    except SystemExit as stop:
        code = stop.code or 0
        if not isinstance(code, int):
            print(code, file=sys.stderr)
            code = 1
    except BaseException:
        traceback.print_exc()
        code = 1
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    return code


if __name__ == "__main__":
    stand_in(sys.argv[1], sys.argv[2:])
