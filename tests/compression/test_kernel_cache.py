"""Numba's cache on disk: kernels of different processes and versions meet there."""

import errno
import importlib
import pkgutil
import shutil
from pathlib import Path

import numba
import pytest
from numba.core import event
from numba.core.caching import IndexDataCacheFile
from numba.core.dispatcher import Dispatcher

from actc_torch.compression import kernels
from actc_torch.compression.kernels import caching, primitives
from actc_torch.gossip.backends.numba import rounds


def test_no_two_compiled_functions_share_a_name():
    names = [f"{kernels.__name__}.{each.name}" for each in pkgutil.iter_modules(kernels.__path__)]
    names.append(rounds.__name__)
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    functions = {value.py_func for value in values if isinstance(value, Dispatcher)}
    assert len({(f.__module__, f.__qualname__) for f in functions}) == len(functions) > 30


def test_a_closure_is_refused_until_it_has_a_name_of_its_own():
    with pytest.raises(ValueError, match="__qualname__"):
        primitives.helper(lambda: 0)


def test_a_change_to_any_source_of_the_kernels_gives_them_new_names(tmp_path, monkeypatch):
    package = Path(kernels.__file__).parents[2]
    for folder in ("compression", "gossip/backends"):
        shutil.copytree(package / folder, tmp_path / folder)
    monkeypatch.setattr(caching, "__file__", str(tmp_path / "compression/kernels/caching.py"))
    source, version_of = tmp_path / "gossip/backends/numba/rounds.py", caching._version.__wrapped__
    versions = [version_of(source)]
    assert rounds.combine.py_func.__qualname__ == f"combine_{versions[0]}"
    codecs = ("geometry.py", "randomness.py", "kernels/rotation.py")
    for path in (source, *(tmp_path / "compression" / name for name in codecs)):
        path.write_text(path.read_text() + "# changed\n")
        versions.append(version_of(source))
    assert len(set(versions)) == 5


def test_the_rounds_kernels_call_only_code_that_their_name_covers():
    compiled = [each.py_func for each in vars(rounds).values() if isinstance(each, Dispatcher)]
    modules = {function.__module__ for function in compiled} - {rounds.__name__}
    assert modules and all(name.startswith("actc_torch.compression.") for name in modules)


def halve(x):
    return x / 2


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """As a new process would make it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def make():
        halve.__qualname__ = "halve"
        return primitives.kernel(halve)

    return make


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_an_empty_or_cut_file_is_compiled_anew_and_mended(fresh_kernel, tmp_path, pattern, share):
    assert fresh_kernel()(3.0) == 1.5
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert fresh_kernel()(3.0) == 1.5
    assert (kernel := fresh_kernel())(3.0) == 1.5 and kernel.stats.cache_hits


def test_an_index_that_points_at_another_entrys_code_is_not_believed(fresh_kernel, tmp_path):
    assert (fresh_kernel()(3.0), fresh_kernel()(3)) == (1.5, 1.5)
    for_floats, for_integers = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert fresh_kernel()(0.5) == 0.25


def test_a_full_disk_costs_a_warning(fresh_kernel, monkeypatch, caplog):
    def refuse(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    monkeypatch.setattr(caching._ForgivingCache, "_has_warned", False)
    assert fresh_kernel()(3.0) == 1.5
    assert "No space left" in caplog.text and "NUMBA_CACHE_DIR" in caplog.text


def test_compiling_says_so_and_loading_says_nothing(fresh_kernel, monkeypatch, caplog):
    monkeypatch.setattr(halve, "__module__", kernels.__name__)
    caplog.set_level("INFO")
    for expected in (True, False):
        caplog.clear()
        with event.install_listener("numba:compile", caching._CompilingNotice()):
            assert (fresh_kernel()(3.0), fresh_kernel()(3)) == (1.5, 1.5)
        assert ("compiling the kernels" in caplog.text) == expected
