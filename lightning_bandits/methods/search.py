"""What the random searches share: try a candidate, and keep it if the loss rises."""

import torch
from torch import Tensor

from lightning_bandits.core.oracle import Answer
from lightning_bandits.core.rows import blend


def keep_better(image: Tensor, loss: Tensor, answer: Answer) -> tuple[Tensor, Tensor, Tensor]:
    """The better image and loss for each row, and where the answer was the better one."""
    better = answer.loss > loss
    loss = torch.maximum(answer.loss, loss)
    return blend(better, answer.images, image), loss, better
