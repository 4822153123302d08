"""One saved run of three agents, of which each test gets a copy."""

import shutil

import pytest

from tests.harness import launch
from tests.optim.checkpoint.jobs import save_some


@pytest.fixture(scope="package")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    return folder, launch(save_some, 3, folder)


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved[0], tmp_path / "copy")
