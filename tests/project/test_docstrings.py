"""The examples in the package's docstrings run."""

import doctest
import importlib
import pkgutil

import actc_torch


def test_the_examples_in_docstrings_run():
    names = [module.name for module in pkgutil.walk_packages(actc_torch.__path__, "actc_torch.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)
