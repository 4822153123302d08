"""Reading one image file into a tensor that shows what an image viewer would show."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.extras import require

#: Some need a plug-in for Pillow. Without it they are refused, and not left out of the data.
SUFFIXES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".tga"),
    *(".ppm", ".pgm", ".pbm", ".pnm", ".jp2", ".avif", ".heic", ".heif", ".jxl"),
}


def read_image(path: Path, shape: tuple[int, int, int]) -> Tensor:
    """Read an image, upright and centre-cropped, as [channels, height, width] from 0 to 255."""
    pillow, operations = require("PIL.Image", "train"), require("PIL.ImageOps", "train")
    channels, height, width = shape
    try:
        with pillow.open(path) as image:
            image.draft("RGB", (2 * width, 2 * height))  # JPEGs decode much faster when reduced
            upright = operations.exif_transpose(image)
            if upright.mode[0] in "IF":  # convert() would clip these
                is_16_bits = upright.mode.startswith("I;16") or image.format in ("PNG", "PPM")
                upright = pillow.fromarray(_to_bytes(np.array(upright), is_16_bits))
            opaque = _without_transparency(pillow, upright.convert("RGBA"))
            fitted = operations.fit(
                opaque.convert("L" if channels == 1 else "RGB"), (width, height)
            )
    except (OSError, ValueError, SyntaxError, pillow.DecompressionBombError) as error:
        raise ValueError(
            f"{path} is not a readable image ({error}). Replace, convert or remove it."
        ) from None
    return torch.from_numpy(np.atleast_3d(np.array(fitted))).permute(2, 0, 1)


def _to_bytes(values: np.ndarray, is_16_bits: bool) -> np.ndarray:
    """Scale 16-bit, 32-bit or float pixels to uint8.

    Floats and 32-bit integers do not state which value is white. White is taken to be the smallest
    customary maximum that fits the pixels.
    """
    is_float = values.dtype.kind == "f"
    if is_16_bits and not is_float:
        return (values >> 8).astype(np.uint8)
    values = np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
    whites = (1, 255, 2**16 - 1, 2**31 - 1)[not is_float :]
    peak = abs(values).max()
    white = next((white for white in whites if peak <= 1.5 * white), peak)  # filters overshoot
    black = -white if values.min() < -0.25 * white else 0
    return ((values - black) / (white - black) * 255).round().clip(0, 255).astype(np.uint8)


def _without_transparency(pillow: Any, image: Any) -> Any:
    """Composite an image onto white, or onto black if the result would be all white."""
    if image.getextrema()[3][0] == 255:
        return image
    on_white = pillow.alpha_composite(pillow.new("RGBA", image.size, "white"), image)
    if min(low for low, _ in on_white.getextrema()) < 240:
        return on_white
    return pillow.alpha_composite(pillow.new("RGBA", image.size, "black"), image)
