"""The pretrained networks that `surrogates="public"` stands for."""

import logging
from dataclasses import replace

import torch
from torch import Tensor

from lightning_bandits.victims import Classifier, Timm
from lightning_bandits.victims.hub import cached_folder, require_download
from lightning_bandits.victims.speed.rewrites import fold_batch_norm, use_channels_last

log = logging.getLogger(__name__)

PUBLIC = "public"
# Three families, each with the megabytes of its download. Larger ones transferred no better.
NETWORKS = {
    "mobilenetv3_large_100.ra_in1k": 22,
    "resnet18.a1_in1k": 47,
    "convnext_atto.d2_in1k": 15,
}
LEAST_SIDE = 64  # of images for which they are of use
SIDES = (128, 448)  # the least and the most of their own input


def can_help(like: Tensor) -> bool:
    return min(like.shape[2:]) >= LEAST_SIDE


def load(name: str, like: Tensor) -> Classifier:
    """It takes the size of the images `like`, as gradients transfer best at equal scales."""
    if not cached_folder(repository := f"timm/{name}", "model.safetensors"):
        require_download(repository, "model.safetensors", "Check the connection.")
        log.warning(
            "Downloading the public network %s (%d MB) to guide the attack. For an attack from "
            "queries alone, set `surrogates` to '[]'.", name, NETWORKS[name],
        )  # fmt: skip
    network = Timm(name=name).load_on(device := like.device)
    height, width = (min(max(side, SIDES[0]), SIDES[1]) for side in like.shape[2:])
    network.preprocessing = replace(network.preprocessing, shape=(3, height, width))
    fold_batch_norm(network, lambda: network(torch.ones(1, 3, height, width, device=device)))
    use_channels_last(network)
    network.register_forward_pre_hook(_channels_last)
    return network.requires_grad_(False)


def _channels_last(network: object, inputs: tuple[Tensor]) -> Tensor:
    return inputs[0].contiguous(memory_format=torch.channels_last)
