"""Gradients that transfer: what is peculiar to one surrogate is smoothed out of them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

SHARPNESS = 3.5  # of the soft gate, in units of the layer's root mean square
DRAWS = 6  # for a view
ZOOM = 0.15  # the log of its scale, either way
TURN = 0.2  # radians, either way
SHIFT = 0.08  # of half the side, either way
CONTRAST = (-0.9, 0.3)  # the log of its factor


class SoftRelu(TorchFunctionMode):
    """While active, ReLU keeps its values but takes the slope of a softplus.

    Which units are just on or just off differs between models, so a hard gate adds noise to a
    transferred gradient. The model isn't changed, and one without ReLUs is unaffected.
    """

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if func not in (functional.relu, torch.relu, Tensor.relu) or not args:
            return func(*args, **kwargs)
        values = args[0]
        if not values.requires_grad or values.ndim < 2:
            return func(*args, **kwargs)
        return _SoftGate.apply(values, kwargs.get("inplace", False))


class _SoftGate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, inplace: bool) -> Tensor:
        axes = tuple(range(1, values.ndim))
        size = torch.linalg.vector_norm(values, 2, axes, keepdim=True) / values[0].numel() ** 0.5
        ctx.save_for_backward((values * (SHARPNESS / (size + 1e-12))).sigmoid_())
        if inplace:
            ctx.mark_dirty(values)
        return functional.relu(values, inplace)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None]:
        return slope * ctx.saved_tensors[0], None


def random_view(images: Tensor, draws: Tensor, mirrors: bool = False) -> Tensor:
    """The images zoomed, turned, shifted and faded by the uniform `draws` [N, DRAWS]."""
    zoom, turn, right, down, mirror, fade = (2 * draws.double() - 1).unbind(1)
    scale, turn, side = (ZOOM * zoom).exp(), TURN * turn, torch.where((mirror < 0) & mirrors, -1, 1)
    cos, sin = scale * turn.cos(), scale * turn.sin()
    rows = [side * cos, -sin, SHIFT * right, side * sin, cos, SHIFT * down]
    matrix = torch.stack(rows, 1).to(images.dtype)[:, :, None, None]
    height, width = images.shape[2:]
    y, x = (
        (2 * torch.arange(size, device=images.device, dtype=images.dtype) + 1) / size - 1
        for size in (height, width)
    )
    grid = [matrix[:, i] * x + matrix[:, i + 1] * y[:, None] + matrix[:, i + 2] for i in (0, 3)]
    moved = functional.grid_sample(
        images, torch.stack(grid, 3), padding_mode="reflection", align_corners=False
    )
    contrast = (CONTRAST[0] + (CONTRAST[1] - CONTRAST[0]) * (fade + 1) / 2).exp()
    return (moved - 0.5) * contrast.to(images.dtype)[:, None, None, None] + 0.5
