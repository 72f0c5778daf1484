"""3x3 convolutions with a quarter of the multiplications: Winograd's F(4x4, 3x3).

The method is Lavin and Gray's (arXiv 1509.09308). A 6x6 tile of the input and the kernel are
polynomials, which are evaluated at six points, multiplied there, and interpolated back.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

# The points are 0, ±A, ±B and infinity. These round several times less than the usual 1 and 2.
_A, _B = 0.625, 1.5
_POINTS = (0, _A, -_A, _B, -_B)
_LEAST_CHANNELS = 128  # with fewer, the transforms cost what the multiplications save
_LEAST_TILES = 12  # with fewer, reading the larger weights does


def suits(layer: nn.Conv2d) -> bool:
    geometry = layer.kernel_size, layer.stride, layer.padding, layer.dilation, layer.groups
    wide = min(layer.in_channels, layer.out_channels) >= _LEAST_CHANNELS
    return wide and geometry == ((3, 3), (1, 1), (1, 1), (1, 1), 1)


class WinogradConvolution(nn.Module):
    """Stands in for a convolution that `suits`, without gradients, and leaves it small inputs."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.weight, self.bias, self.direct = layer.weight, layer.bias, layer
        rows = [
            [p**power / math.prod(p - q for q in _POINTS if q != p) for power in range(3)]
            for p in _POINTS
        ]
        evaluate = torch.tensor([*rows, [0, 0, 1]], dtype=torch.float64)
        kernels = torch.einsum("ia,kcab,jb->ijck", evaluate, layer.weight.double(), evaluate)
        self.kernels = kernels.flatten(0, 1).to(layer.weight).contiguous()

    def forward(self, features: Tensor) -> Tensor:
        count, channels, height, width = features.shape
        down, across = -(-height // 4), -(-width // 4)
        if count * down * across < _LEAST_TILES:
            return self.direct(features)
        padding = (0, 0, 1, 4 * across + 1 - width, 1, 4 * down + 1 - height)
        padded = nn.functional.pad(features.permute(0, 2, 3, 1), padding)
        strips = features.new_empty(6, count, down, 4 * across + 2, channels)
        _to_points(padded.unfold(1, 6, 4).unbind(-1), strips.unbind())
        tiles = features.new_empty(6, 6, count, down, across, channels)
        _to_points(strips.unfold(3, 6, 4).unbind(-1), tiles.unbind(1))

        products = torch.bmm(tiles.view(36, -1, channels), self.kernels)

        strips = features.new_empty(6, count, down, across, 4, products.shape[2])
        _to_pixels(products.view(*tiles.shape[:5], -1).unbind(1), strips.unbind(4))
        pixels = features.new_empty(count, down, 4, across, 4, products.shape[2])
        _to_pixels(strips.unbind(), pixels.unbind(2))
        pixels = pixels.view(count, 4 * down, 4 * across, -1)[:, :height, :width]
        powers = torch.arange(height)[:, None, None] % 4 + torch.arange(width)[:, None] % 4
        bias = pixels.new_zeros(1) if self.bias is None else self.bias
        return torch.addcmul(bias, pixels, (_A**powers).to(pixels)).permute(0, 3, 1, 2)


def _to_points(pixels: Sequence[Tensor], out: Sequence[Tensor]) -> None:
    """Along one axis, from six neighbouring pixels to the six points."""
    for index, point, other in ((1, _A, _B), (3, _B, _A)):
        even = torch.add(pixels[4], pixels[2], alpha=-(other**2))
        odd = torch.add(pixels[3], pixels[1], alpha=-(other**2))
        torch.add(even, odd, alpha=point, out=out[index])
        torch.add(even, odd, alpha=-point, out=out[index + 1])
    for index, (low, middle, high) in ((0, pixels[0::2]), (5, pixels[1::2])):
        torch.add(high, middle, alpha=-(_A**2 + _B**2), out=out[index])
        out[index].add_(low, alpha=(_A * _B) ** 2)


def _to_pixels(points: Sequence[Tensor], out: Sequence[Tensor]) -> None:
    """Back to four pixels, of which the k-th is still to be multiplied by A**k."""
    even_a, odd_a = points[1] + points[2], points[1] - points[2]
    even_b, odd_b = points[3] + points[4], points[3] - points[4]
    ratio = _B / _A
    torch.add(even_a, even_b, out=out[0]).add_(points[0])
    torch.add(odd_a, odd_b, alpha=ratio, out=out[1])
    torch.add(even_a, even_b, alpha=ratio**2, out=out[2])
    torch.add(odd_a, odd_b, alpha=ratio**3, out=out[3]).add_(points[5], alpha=_A**-3)
