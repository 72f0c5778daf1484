"""A Gaussian posterior for the rivals' gradients in each block, and the probes that refine it.

Shapes: an image has B blocks of P values, and R rivals. A round probes k of the blocks.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from lightning_bandits.core.rng import Rng
from lightning_bandits.core.rows import spread
from lightning_bandits.priors.blocks import BlockPrior, from_blocks, inverse, to_blocks

PROBES = 32  # the most in a round
ERROR = 0.02  # the variance of a new slope's error, over the prior's variance of that slope
FADE = 0.15  # the share of its weight that an answer loses, over as many probes as there are blocks
HEED = 0.85  # the share of the prior's mean that is left after the same number of probes
ITERATIONS = 3  # of the power method, in a round
SHAKE = 0.2  # the random part of its starting vector, beside the last round's result
RIDGE = 0.05  # in whitening the rivals, over their mean energy
TINY = 1e-30


class Belief(NamedTuple):
    """The rivals share one covariance, up to a scale, since each probe measures them all."""

    prior: BlockPrior
    start: Tensor  # [N, B, P, R]: the prior's mean, which fades to nothing
    precision: Tensor  # [N, B, P, P]: the weighted sum of each probe's outer product with itself
    evidence: Tensor  # [N, B, P, R]: and with its slopes
    mean: Tensor  # [N, B, P, R]: the posterior's
    covariance: Tensor  # [N, B, P, P]: the posterior's
    scales: Tensor  # [N, R, R]: the covariance between the rivals, by which that is multiplied
    directions: Tensor  # [N, B, P]: each block's best, at the last round

    @classmethod
    def around(cls, gradients: Tensor) -> Self:
        """Before any block is probed. `gradients` [N, R, C, H, W] are the fit so far."""
        prior, flat = BlockPrior.before_answers(gradients[:, 0]), gradients.flatten(2)
        start = to_blocks(gradients).permute(0, 2, 3, 1).contiguous()
        deviations = prior.deviations()
        covariance = _scaled(prior.covariance().unsqueeze(1), deviations)
        return cls(
            prior,
            start,
            precision=torch.zeros_like(covariance),
            evidence=torch.zeros_like(start),
            mean=start,
            covariance=covariance,
            scales=flat @ flat.mT / flat.shape[2],
            directions=torch.zeros_like(deviations),
        )

    def gradients(self) -> Tensor:
        """The mean as images, [N, R, C, H, W]."""
        return from_blocks(self.mean.permute(0, 3, 1, 2), self.prior.envelope).contiguous()

    def certainty(self, mix: Tensor) -> Tensor:
        """Each slope's mean over its deviation, [N, B, P]. `mix` [N, R] weighs the rivals."""
        slope = (self.mean * mix[:, None, None]).sum(3)
        scale = (self.scales * mix.unsqueeze(1) * mix.unsqueeze(2)).sum((1, 2)).clamp(min=TINY)
        return slope / (self.deviations() * spread(scale.sqrt(), slope))

    def deviations(self) -> Tensor:
        return self.covariance.diagonal(dim1=2, dim2=3).clamp(min=1e-8).sqrt()

    def aimed(self, worth: Tensor, rng: Rng) -> tuple["Belief", Tensor]:
        """The belief with new `directions`, and the blocks in which those teach most, [N, k].

        A probe along v moves the mean by Σv, times a normal number of variance 1 / vᵀΣv. `worth`
        [N, B, P] is the gain W from a squared move of each value, so the best v is the leading
        eigenvector of WΣ.
        """
        worth = worth / worth.amax((1, 2), keepdim=True).clamp(min=TINY)
        shake = normalize(rng.normal(*worth.shape[1:]).float() * worth, dim=2)
        directions = self.directions + SHAKE * shake
        for _ in range(ITERATIONS):
            directions = normalize(worth * _times(self.covariance, directions), dim=2)
        moves = _times(self.covariance, directions)
        variances = (moves * directions).sum(2) + self._errors(directions)
        gains = (worth * moves.square()).sum(2) / variances
        count = min(PROBES, (gains.shape[1] + 1) // 2)
        return self._replace(directions=directions), gains.topk(count).indices

    def told(self, blocks: Tensor, steps: Tensor, missed: Tensor) -> "Belief":
        """The belief after a round, in which old answers fade, since the base has moved.

        Args:
            blocks: [N, k], the blocks that were probed.
            steps: [N, k, P], the change in each of them. Zero if there was no answer.
            missed: [N, k, R], each lead's rise, less the one that the mean predicts.
        """

        def in_place(values: Tensor) -> Tensor:
            empty = values.new_zeros(*self.mean.shape[:2], values.shape[2])
            return empty.scatter_(1, blocks.unsqueeze(2).expand_as(values), values)

        lengths = steps.norm(dim=2, keepdim=True).clamp(min=TINY)
        along = in_place(steps / lengths)
        slopes = in_place(missed / lengths) + (along.unsqueeze(3) * self.mean).sum(2)
        weighted = (along / self._errors(along).unsqueeze(2)).unsqueeze(3)
        kept = (1 - FADE) ** (blocks.shape[1] / along.shape[1])
        return self._replace(
            start=HEED ** (blocks.shape[1] / along.shape[1]) * self.start,
            precision=(kept * self.precision).addcmul_(weighted, along.unsqueeze(2)),
            evidence=(kept * self.evidence).addcmul_(weighted, slopes.unsqueeze(2)),
        )._solved()

    def _errors(self, directions: Tensor) -> Tensor:
        """The variance of the error in a slope along each block's unit direction, [N, B]."""
        scaled = directions * self.prior.deviations()
        return ERROR * (scaled @ self.prior.covariance() * scaled).sum(2) + 1e-12

    def _solved(self) -> "Belief":
        """With the posterior of its `precision` and `evidence`, and the prior revised by that."""
        shared, deviations = self.prior.covariance().unsqueeze(1), self.prior.deviations()
        covariance = inverse(_scaled(self.precision, deviations).add_(inverse(shared)))
        surprise = self.evidence - self.precision @ self.start
        news = covariance @ (deviations.unsqueeze(3) * surprise)
        expected = shared - covariance
        energy = expected.diagonal(dim1=2, dim2=3).sum((1, 2)).clamp(min=1e-3)[:, None, None]
        flat = news.flatten(1, 2).double()
        scales = flat.mT @ flat
        found = flat @ _whitening(scales)
        found *= (energy / found.square().sum((1, 2), keepdim=True).clamp(min=1e-200)).sqrt()
        return self._replace(
            prior=self.prior.revised(found.float().view_as(news), expected),
            mean=self.start.addcmul(deviations.unsqueeze(3), news),
            covariance=_scaled(covariance, deviations),
            scales=(scales / energy).float(),
        )


def _whitening(scales: Tensor) -> Tensor:
    """[N, R, R]: mixes the rivals' gradients into samples of the prior that are uncorrelated."""
    scales = scales.clone()
    energies = scales.diagonal(dim1=1, dim2=2)
    energies += RIDGE * energies.mean(1, keepdim=True) + 1e-200
    return inverse(torch.linalg.cholesky_ex(scales).L).mT


def _scaled(matrices: Tensor, factors: Tensor) -> Tensor:
    return (matrices * factors.unsqueeze(3)).mul_(factors.unsqueeze(2))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors.unsqueeze(2) @ matrices).squeeze(2)
