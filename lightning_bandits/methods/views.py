"""Oracles that undo what a defence did to the scores, so that an attack can run unchanged."""

from typing import Any

import torch
from torch import Tensor

from lightning_bandits.core.oracle import Answer, Oracle
from lightning_bandits.core.rows import spread, unit

LEAST_GAIN = 0.2  # near a turning point of the shaping, errors would be magnified without limit


class _View:
    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle

    def __getattr__(self, name: str) -> Any:
        return getattr(self._oracle, name)

    def _with_scores(self, answer: Answer, scores: Tensor) -> Answer:
        if scores.ndim == 2:
            loss = self._oracle.loss(scores)
        else:
            loss = torch.stack([self._oracle.loss(part) for part in scores.unbind(1)], 1)
        return answer._replace(scores=scores, loss=loss.masked_fill(~answer.answered, -torch.inf))


def standardised(scores: Tensor, like: Tensor) -> Tensor:
    """`scores` [..., K], with the mean and the deviation of `like`."""
    (deviation, mean), (wanted, middle) = (
        torch.std_mean(x, -1, keepdim=True) for x in (scores, like)
    )
    return (scores - mean) * (wanted / deviation.clamp(min=1e-300)) + middle


class Rescaled(_View):
    """Gives every answer the spread of the clean scores, which undoes a random factor."""

    def query(self, images: Tensor, rows: Tensor | None = None) -> Answer:
        answer = self._oracle.query(images, rows)
        return self._with_scores(answer, standardised(answer.scores, self.clean_scores))

    def probe(self, images: Tensor, group: int | None = None) -> Answer:
        answer = self._oracle.probe(images, group)
        return self._with_scores(answer, standardised(answer.scores, self.clean_scores[:, None]))


class Unshaped(_View):
    """For a round of `LinearFit`, on a victim that shapes its margin.

    Near the round's base, any shaping multiplies the margin's changes by one number. A probe along
    the fitted gradient, whose true slope is known, measures that number.

    Args:
        oracle: The one to ask.
        classes: [N, 1 + R], as in `Fit`.
        gradients: [N, R, C, H, W], likewise. They must point the true way.
    """

    def __init__(self, oracle: Oracle, classes: Tensor, gradients: Tensor) -> None:
        super().__init__(oracle)
        self._classes, self._gradients = classes, gradients

    def query(self, images: Tensor, rows: Tensor | None = None) -> Answer:
        self._base = self._oracle.query(images, rows)
        return self._base

    def probe(self, images: Tensor, group: int | None = None) -> Answer:
        base, label, rivals = self._base, self._classes[:, :1], self._classes[:, 1:]
        best = base.scores.gather(1, rivals).argmax(1, keepdim=True)
        gradient = self._gradients.take_along_dim(spread(best, self._gradients), 1)[:, 0]
        length = spread((images[:, 0] - base.images).flatten(1).norm(dim=1), gradient)
        along = self._oracle.probe((base.images + length * unit(gradient)).clamp(0, 1)[:, None])
        probes, pair = (
            self._oracle.probe(images, group),
            torch.cat([rivals.gather(1, best), label], 1),
        )

        def rise(scores: Tensor) -> Tensor:
            change = (scores - base.scores[:, None]).take_along_dim(pair[:, None], 2)
            return change[..., :1] - change[..., 1:]

        expected = (gradient * (along.images[:, 0] - base.images)).flatten(1).sum(1)
        gain = (rise(along.scores) / expected[:, None, None]).nan_to_num(1, 1, 1)
        gain = gain.abs().clamp(min=LEAST_GAIN).copysign(gain)
        shaped = rise(probes.scores)
        index = label[:, None].expand_as(shaped)
        return self._with_scores(
            probes, probes.scores.scatter_add(2, index, shaped - shaped / gain)
        )

    def check(self, images: Tensor, rows: Tensor | None = None) -> None:
        """Always, as the margin doesn't tell when a success is near."""
        self._oracle.check(images)
