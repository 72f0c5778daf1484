"""The benchmarks' own models, for `Factory`."""

import timm
from torch import nn


def untrained_resnet18() -> nn.Module:
    """A useless surrogate. `Factory` seeds its weights."""
    return timm.create_model("resnet18")
