"""Images and their labels, from the layouts that people keep them in."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_bandits.data.items import Item
    from lightning_bandits.data.loading import Batch
    from lightning_bandits.data.module import ImageNetDataModule

__all__ = ["Batch", "ImageNetDataModule", "Item"]

# Exported lazily, so that reading a layout or a label file doesn't import torch.
_HOMES = {"Batch": "loading", "ImageNetDataModule": "module", "Item": "items"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
