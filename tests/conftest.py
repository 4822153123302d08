import os


def pytest_sessionstart(session):
    """Compile each kernel once, and not in every agent of the first test that needs it."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        return
    from actc_torch import make_compressor
    from actc_torch.backends.numba.warm_up import compile_kernels
    from actc_torch.corrections import moments, tracking

    compile_kernels([make_compressor("qsgd:4")], may_stagger=True)
    moments.compile_codec()
    tracking.compile_codec()
