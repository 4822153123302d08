"""Compiling needs no GPU. A kernel's arguments have fixed types, so this is the code that runs."""

import inspect
import re
import subprocess
from pathlib import Path

import pytest

from tests.gossip.backends.triton.devices import needs_triton
from tests.harness import launch

pytestmark = needs_triton
# Triton names each entry by the source, the options and its own version.
CACHE = Path(__file__).with_name("__pycache__") / "triton"


def types_of(kernel):
    """In the compiler's spelling, which older versions of Triton do not give."""
    parameters = inspect.signature(kernel.fn).parameters
    return {name: each.annotation.name.replace("int", "i") for name, each in parameters.items()}


def compile_all(rank, folder):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from actc_torch.gossip.backends.triton.kernels import rounds

    cuobjdump = Path(triton.__file__).with_name("backends") / "nvidia/bin/cuobjdump"
    usage, binary = {}, folder / "kernel.cubin"
    for name, kernel in vars(rounds).items():
        if isinstance(kernel, triton.JITFunction) and kernel.do_not_specialize:
            source = ASTSource(kernel, types_of(kernel))
            for arch in (80, 90):
                compiled = triton.compile(source, GPUTarget("cuda", arch, 32), rounds.OPTIONS)
                binary.write_bytes(compiled.asm["cubin"])
                command = [cuobjdump, "-res-usage", binary]
                usage[name, arch] = subprocess.check_output(command, text=True)
    return usage


@pytest.fixture(scope="module")
def usage(tmp_path_factory):
    folder = tmp_path_factory.mktemp("triton")
    return launch(compile_all, 1, folder, environment={"TRITON_CACHE_DIR": str(CACHE)})[0]


@pytest.mark.parametrize("arch", [80, 90])
def test_every_kernel_compiles_and_spills_no_register(usage, arch):
    reports = {name: text for (name, target), text in usage.items() if target == arch}
    assert len(reports) == 6
    for name, text in reports.items():
        assert re.findall(r"(?:STACK|LOCAL):(\d+)", text) == ["0", "0"], (name, text)
