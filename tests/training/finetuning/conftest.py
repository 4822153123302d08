"""A tiny pretrained model for these tests, and a cache of their own."""

import shutil

import pytest

from tests.training.finetuning.models import save_tiny_model


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp("models") / "tiny")


@pytest.fixture
def copy(tiny, tmp_path):
    return shutil.copytree(tiny, tmp_path / "copy")


@pytest.fixture
def tokenizer(tiny):
    import transformers

    return transformers.AutoTokenizer.from_pretrained(tiny)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
