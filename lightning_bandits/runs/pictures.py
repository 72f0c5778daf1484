"""Stored images: exact examples and the fingerprint as safetensors, and PNGs to look at."""

import io
from pathlib import Path

import numpy as np
import safetensors.numpy
import safetensors.torch
import torch
from PIL import Image
from torch import Tensor

from lightning_bandits.core.fingerprint import Fingerprint
from lightning_bandits.core.threats import LEVELS
from lightning_bandits.errors import InputError
from lightning_bandits.runs.folder import Folder, damaged, require_plain_file, write_whole

MAX_BYTES = 2**30
_FLOATS = (torch.float32, torch.float64)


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
    (image,) = _read_tensors(path, image=3)
    return image


def write_fingerprint(folder: Folder, fingerprint: Fingerprint) -> None:
    tensors = {"images": fingerprint.images, "answers": fingerprint.answers}
    tensors = {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}
    write_whole(folder.fingerprint, safetensors.torch.save(tensors))


def read_fingerprint(folder: Folder) -> Fingerprint | None:
    """None for format 1, which stored none."""
    if not folder.fingerprint.exists():
        return None
    images, answers = _read_tensors(folder.fingerprint, images=4, answers=3)
    found = Fingerprint(images, answers.double())
    if answers.shape[1] != len(images) or not (found.rows and images.isfinite().all()):
        raise damaged(folder.fingerprint, "its answers don't fit its images")
    return found


def _read_tensors(path: Path, **dimensions: int) -> list[Tensor]:
    require_plain_file(path, MAX_BYTES)
    try:
        stored = safetensors.torch.load(path.read_bytes())
        tensors = [stored[name] for name in dimensions]
    except (OSError, KeyError, ValueError, safetensors.SafetensorError) as error:
        raise damaged(path, error) from None
    for tensor, (name, ndim) in zip(tensors, dimensions.items(), strict=True):
        if tensor.ndim != ndim or not tensor.numel() or tensor.dtype not in _FLOATS:
            raise damaged(path, f"{name} is {tensor.dtype} {list(tensor.shape)}")
    return tensors
