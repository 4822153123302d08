"""Kernels that different processes compiled meet in one process through Numba's cache, where
functions of one name would be taken for each other."""

import importlib
import pkgutil

import pytest
from numba.core.dispatcher import Dispatcher

from actc_torch.compression import kernels
from actc_torch.compression.kernels import primitives


def test_no_two_compiled_functions_share_a_name():
    names = [f"{kernels.__name__}.{each.name}" for each in pkgutil.iter_modules(kernels.__path__)]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    functions = {value.py_func for value in values if isinstance(value, Dispatcher)}
    assert len({(f.__module__, f.__qualname__) for f in functions}) == len(functions) > 30


def test_a_closure_is_refused_until_it_has_a_name_of_its_own():
    with pytest.raises(ValueError, match="__qualname__"):
        primitives.helper(lambda: 0)
