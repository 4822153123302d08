"""Reading IDX files and folders of images."""

import gzip

import numpy as np
import pytest
import torch
from PIL import Image

from actc_torch.training.datasets import load_dataset
from tests.training.files import write_images


def write_idx(folder, opener=gzip.open, suffix=".gz"):
    folder.mkdir(parents=True, exist_ok=True)
    for part, count in (("train", 12), ("t10k", 4)):
        images, labels = np.full((count, 5, 6), 255, np.uint8), np.arange(count, dtype=np.uint8) % 3
        for kind, array in (("images", images), ("labels", labels)):
            with opener(folder / f"{part}-{kind}-idx{array.ndim}-ubyte{suffix}", "wb") as file:
                file.write(bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes())
                file.write(array.tobytes())


def test_idx_files_gzipped_or_not_are_read_in_place(tmp_path):
    write_idx(tmp_path / "debian")
    write_idx(tmp_path / "torchvision" / "MNIST" / "raw", open, "")
    before = sorted(tmp_path.rglob("*"))
    for name, folder in ((None, "debian"), ("mnist", "torchvision")):
        data = load_dataset(name, tmp_path / folder)
        assert (len(data.train), len(data.test), data.shape, len(data.classes)) == (
            12,
            4,
            (1, 5, 6),
            3,
        )
        assert data.train.images(torch.tensor([0])).unique().item() == pytest.approx(2.0)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_broken_or_absent_file_is_named(tmp_path):
    for name, words in (
        ("mnist", "has no train-images"),
        ("cifar10", "could not be read"),
        (None, "neither"),
    ):
        with pytest.raises(ValueError, match=words):
            load_dataset(name, tmp_path)
    write_idx(tmp_path)
    path = tmp_path / "t10k-images-idx3-ubyte.gz"
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match=f"{path.name} is not a whole IDX file"):
        load_dataset(None, tmp_path)


def test_an_image_folder_with_strays_mixed_sizes_and_modes(tmp_path, caplog):
    write_images(tmp_path, {"red": 8, "blue": 10, ".ipynb_checkpoints": 1})
    Image.new("LA", (3, 3)).save(tmp_path / "red" / "grey.png")
    Image.new("I;16", (40, 9), 30000).save(tmp_path / "red" / "deep.png")
    for stray in ("README.txt", "red/Thumbs.db", "red/._0.JPG", "blue/.DS_Store"):
        (tmp_path / stray).write_text("not an image")
    data = load_dataset(None, tmp_path, 8)
    assert (data.classes, len(data.train), len(data.test)) == (["blue", "red"], 16, 4)
    assert data.train.images(torch.arange(16)).shape == (16, 3, 8, 8)
    assert "Thumbs.db" in caplog.text

    broken = tmp_path / "blue" / "1.png"
    broken.write_bytes(broken.read_bytes()[:50])
    with pytest.raises(ValueError, match=r"blue/1\.png is not a readable image"):
        load_dataset(None, tmp_path)


def test_train_and_val_folders(tmp_path):
    write_images(tmp_path / "train", {"red": 3, "blue": 2})
    write_images(tmp_path / "val", {"red": 2})
    assert load_dataset("folder", tmp_path).test.labels.tolist() == [1, 1]
