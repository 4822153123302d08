"""Image folders as people lay them out, and images in every mode."""

import numpy as np
import pytest
from PIL import Image

from actc_torch.training.image_folder import load_image_folder
from actc_torch.training.images import read_image
from tests.training.files import write_images

PETS = ("cat", "dog")


def fill(root, layout):
    """`layout` has, for each folder, its subfolders and how many images each gets."""
    for folder, (inner, count) in layout.items():
        for name in inner:
            (place := root / folder / name).mkdir(parents=True)
            for k in range(count):
                Image.new("L", (4, 4), 255 * (name == "dog")).save(place / f"{k}.png")


@pytest.mark.parametrize(
    ("layout", "tested", "unused"),
    [
        ({"Training": (PETS, 5), "Testing": (PETS, 2)}, 4, None),
        ({"seg_train/seg_train": (PETS, 5), "seg_test/seg_test": (PETS, 2)}, 4, None),
        ({"train": (PETS, 5), "val": (PETS, 3), "test": ([""], 2)}, 6, "test"),
        ({"train": (PETS, 5), "valid": (PETS, 3), "test": (["unknown"], 2)}, 6, "test"),
        ({"train_set": (PETS, 5), "dev": (PETS, 3), "TestSet": (PETS, 2)}, 4, "dev"),
        ({"train": (PETS, 5), "extra": (PETS, 3)}, 2, "extra"),
    ],
)
def test_splits_are_recognised_and_none_is_dropped_in_silence(tmp_path, layout, tested, unused):
    fill(tmp_path, layout)
    data = load_image_folder(tmp_path, 4)
    assert data.classes == list(PETS) and len(data.test) == tested
    assert (f"Not used: {unused}." if unused else "2 classes") in data.summary()
    assert f"dog {len(data.train) // 2} + {tested // 2}" in data.summary()


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        ({"first": (PETS, 3), "second": (PETS, 3)}, "unclear"),
        ({"train": ([""], 5), "test": ([""], 5)}, "no folder for each class"),
        ({"train_a": (PETS, 3), "train_b": (PETS, 3)}, "several training sets"),
    ],
)
def test_an_unclear_folder_is_refused(tmp_path, layout, words):
    fill(tmp_path, layout)
    with pytest.raises(ValueError, match=words):
        load_image_folder(tmp_path, 4)


LOOKS = np.array([[0, 255], [102, 255]], np.uint8)


def inked(colour, alpha):
    return Image.fromarray(np.dstack([np.full((2, 2, 3), colour, np.uint8), alpha]))


IMAGES = {
    "black ink.png": inked(0, 255 - LOOKS),
    "white ink.png": inked(255, LOOKS),
    "grey ink.png": inked(0, 255 - LOOKS).convert("LA"),
    "unit.tif": Image.fromarray(LOOKS / np.float32(255)),
    "signed.tif": Image.fromarray(LOOKS / np.float32(127.5) - 1),
    "float bytes.tif": Image.fromarray(LOOKS.astype(np.float32)),
    "int32 bytes.tif": Image.fromarray(LOOKS.astype(np.int32)),
    "int32.tif": Image.fromarray(LOOKS.astype(np.int32) * 257),
    **{f"16.{kind}": Image.fromarray(LOOKS * np.uint16(257)) for kind in ("png", "tif", "pgm")},
    **{f"{mode}.tif": Image.fromarray(LOOKS).convert(mode) for mode in ("CMYK", "P", "RGB")},
}


@pytest.mark.parametrize("name", IMAGES)
def test_an_image_loads_as_it_looks(tmp_path, name):
    IMAGES[name].save(tmp_path / name)
    assert abs(read_image(tmp_path / name, (3, 2, 2)).int().numpy() - LOOKS).max() <= 1


def test_no_image_is_left_out_for_its_suffix(tmp_path):
    write_images(tmp_path, {"red": 6, "blue": 6})
    (tmp_path / "red/0.JPG").rename(tmp_path / "red/0.jfif")
    data = load_image_folder(tmp_path, 8)
    assert len(data.train) + len(data.test) == 12
    (tmp_path / "red/phone.HEIC").write_bytes(b"\0\0\0\x18ftypheic")
    with pytest.raises(ValueError, match=r"phone\.HEIC is not a readable image"):
        load_image_folder(tmp_path, 8)
