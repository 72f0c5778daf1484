"""Randomness that depends on the seed and the image's id alone."""

import hashlib
from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def derive_seed(*parts: object) -> int:
    """A 63-bit seed that is the same in every process."""
    digest = hashlib.sha256("\0".join(map(str, parts)).encode(errors="replace")).digest()
    return int.from_bytes(digest[:8]) >> 1


class Rng:
    """One generator for each row. Every draw is float32 and has shape [N, *shape].

    A method must make the same draws whatever the other rows do.
    """

    def __init__(self, generators: Sequence[torch.Generator], device: torch.device) -> None:
        self.generators = list(generators)
        self.device = device

    @classmethod
    def for_images(cls, seed: int, ids: Sequence[object], device: torch.device) -> "Rng":
        return cls([torch.Generator(device).manual_seed(derive_seed(seed, i)) for i in ids], device)

    def normal(self, *shape: int) -> Tensor:
        return self._draw(Tensor.normal_, shape)

    def uniform(self, *shape: int) -> Tensor:
        """Uniform in [0, 1)."""
        return self._draw(Tensor.uniform_, shape)

    def signs(self, *shape: int) -> Tensor:
        return (self.uniform(*shape) < 0.5).float() * 2 - 1

    def below(self, high: Tensor | int) -> Tensor:
        """An integer in [0, high) for each row, [N]; `high` may differ by row."""
        return (self.uniform().double() * high).long()

    def _draw(self, fill: Callable[..., Tensor], shape: tuple[int, ...]) -> Tensor:
        draws = torch.empty(len(self.generators), *shape, dtype=torch.float32, device=self.device)
        for row, generator in zip(draws, self.generators, strict=True):
            fill(row, generator=generator)
        return draws
