"""The benchmarks' own models, for `Factory`."""

import timm
import torch
from torch import nn


def untrained_resnet18() -> nn.Module:
    """A useless surrogate. `Factory` seeds its weights."""
    return timm.create_model("resnet18")


def blurred_resnet18(sigma: float = 1.5) -> nn.Module:
    """ResNet-18 behind a Gaussian blur of `sigma` pixels, which hides fine gratings."""
    model = timm.create_model("resnet18.a1_in1k", pretrained=True)
    config = timm.data.resolve_model_data_config(model)
    mean, std = torch.tensor(config["mean"]), torch.tensor(config["std"])
    reach = round(3 * sigma + 0.5)
    bell = torch.exp(-0.5 * (torch.arange(-reach, reach + 1) / sigma) ** 2)
    bell /= bell.sum()
    down = nn.Conv2d(3, 3, (len(bell), 1), groups=3, bias=False)
    across = nn.Conv2d(3, 3, (1, len(bell)), groups=3)  # it normalises too
    down.weight.data = bell.view(1, 1, -1, 1).repeat(3, 1, 1, 1)
    across.weight.data = bell.view(1, 1, 1, -1) / std.view(3, 1, 1, 1)
    across.bias = nn.Parameter(-mean / std)
    return nn.Sequential(nn.ReflectionPad2d(reach), down, across, model)
