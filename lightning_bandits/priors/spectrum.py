"""The spectral prior, in the form that the paper's bandit takes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_bandits.core.settings import require_positive
from lightning_bandits.priors.base import Prior, Shape


@dataclass(frozen=True)
class Spectrum(Prior):
    """A classifier's gradient is strongest in a band of periods, so the latent is filtered to it.

    Args:
        period: The band's centre, in pixels.
        octaves: Its half-width.
    """

    period: float = 10.0
    octaves: float = 1.0

    def __post_init__(self) -> None:
        require_positive(period=self.period, octaves=self.octaves)

    def expand(self, latent: Tensor, shape: Shape) -> Tensor:
        down = torch.fft.fftfreq(shape[1], device=latent.device, dtype=torch.float64)
        across = torch.fft.rfftfreq(shape[2], device=latent.device, dtype=torch.float64)
        frequency = torch.hypot(down[:, None], across).clamp(min=0.5 / max(shape[1:]))
        gain = torch.exp(-0.5 * ((frequency * self.period).log2() / self.octaves) ** 2)
        # Float64, as a float32 transform's last bits vary with the batch.
        return torch.fft.irfft2(torch.fft.rfft2(latent.double()) * gain, shape[1:]).float()
