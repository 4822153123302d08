"""Compiles the kernels once, orders the tests, and adds the option that `make check` uses."""

import multiprocessing.process
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
OURS = tuple(str(ROOT / folder) for folder in ("actc_torch", "experiments", "tests"))

# Without bytecode on disk, each of a thousand agents would compile the file of its test.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
os.environ["OMP_NUM_THREADS"] = "1"  # idle threads would spin on the cores that the agents need


def pytest_addoption(parser):
    parser.addoption(
        "--no-processes", action="store_true", help="skip each test that would start a process"
    )


def pytest_configure(config):
    """All of xdist's workers use the same warm servers. See `tests.commands.warm`."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        os.environ["ACTC_TEST_SERVERS"] = folder = tempfile.mkdtemp(prefix="actc-warm-")
        config.add_cleanup(lambda: shutil.rmtree(folder))


def pytest_sessionstart(session):
    """Compile each kernel once, and not in every agent of the first test that needs it."""
    if "PYTEST_XDIST_WORKER" in os.environ or session.config.getoption("--no-processes"):
        return
    from actc_torch import make_compressor
    from actc_torch.compression import compact_eden
    from actc_torch.gossip.backends.numba.warm_up import compile_kernels
    from actc_torch.gossip.corrections import moments, tracking

    compile_kernels([make_compressor("qsgd:4")], may_stagger=True)
    compact_eden.compile_kernel()
    moments.compile_codec()
    tracking.compile_codec()


def pytest_collection_modifyitems(items):
    """Folders of long files come first, so that no worker idles while another finishes."""
    places = dict.fromkeys(("integrations", "launching", "project", "training"), -1)
    places |= dict.fromkeys(("simulation", "compression", "theory", "topology"), 1)
    items.sort(key=lambda item: places.get(item.path.relative_to(ROOT).parts[1], 0))


@pytest.fixture(params=["gloo", "zeromq"])
def engine(request):
    return request.param


def skipping(start):
    """Libraries may still ask the system a question through a command."""

    def start_or_skip(*arguments, **options):
        frame = sys._getframe(1)
        while frame.f_code.co_filename == subprocess.__file__:
            frame = frame.f_back
        if frame.f_code.co_filename.startswith(OURS):
            pytest.skip("it starts a process")
        return start(*arguments, **options)

    return start_or_skip


@pytest.fixture(scope="session", autouse=True)
def no_processes(request):
    """A mark on each test would have to be kept right by hand. This goes by what the test does."""
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("--no-processes"):
            process = multiprocessing.process.BaseProcess
            patch.setattr(process, "start", skipping(process.start))
            patch.setattr(subprocess.Popen, "__init__", skipping(subprocess.Popen.__init__))
        yield
