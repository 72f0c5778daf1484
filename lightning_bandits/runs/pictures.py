"""Stored images: exact examples as safetensors, and PNGs to look at."""

import io
from pathlib import Path

import numpy as np
import safetensors.numpy
import safetensors.torch
import torch
from PIL import Image
from torch import Tensor

from lightning_bandits.core.threats import LEVELS
from lightning_bandits.errors import InputError
from lightning_bandits.runs.folder import damaged, require_plain_file

MAX_BYTES = 2**30


def as_uint8(image: Tensor) -> np.ndarray:
    # In NumPy, since torch would start a team of threads for each thread that writes files.
    return (image.numpy(force=True) * LEVELS).round().astype(np.uint8)


def as_picture(image: Tensor) -> Image.Image:
    """`image` is [C, H, W] in [0, 1]. Of more than four channels, the first three are shown."""
    pixels = as_uint8(image if len(image) <= 4 else image[:3]).transpose(1, 2, 0)
    return Image.fromarray(pixels[..., 0] if len(image) == 1 else pixels)


def magnification(change: Tensor) -> float:
    """The factor by which `magnified` stretches a perturbation."""
    return 0.5 / max(float(change.abs().max()), 1e-12)


def magnified(change: Tensor) -> Tensor:
    """A perturbation stretched over [0, 1], with no change at mid-grey."""
    return 0.5 + change / (2 * change.abs().max().clamp(min=1e-12))


def png_bytes(image: Tensor) -> bytes:
    """`image` is [C, H, W] in [0, 1]."""
    buffer = io.BytesIO()
    as_picture(image).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()


def read_png(path: Path) -> Tensor:
    require_plain_file(path, MAX_BYTES)
    try:
        with Image.open(path, formats=["PNG"]) as picture:
            pixels = np.atleast_3d(np.array(picture))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from None
    return torch.from_numpy(pixels).permute(2, 0, 1).float() / LEVELS


def example_bytes(example: Tensor) -> bytes:
    return safetensors.numpy.save({"image": np.ascontiguousarray(example.numpy(force=True))})


def read_example(path: Path) -> Tensor:
    require_plain_file(path, MAX_BYTES)
    try:
        image = safetensors.torch.load(path.read_bytes())["image"]
    except (OSError, KeyError, ValueError, safetensors.SafetensorError) as error:
        raise damaged(path, error) from None
    if image.ndim != 3 or not image.numel() or image.dtype not in (torch.float32, torch.float64):
        raise damaged(path, f"it holds {image.dtype} {list(image.shape)}")
    return image
