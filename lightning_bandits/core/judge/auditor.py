"""The plain victim outside the query count, watched for answers that contradict earlier ones."""

import logging

import torch
from torch import Tensor

from lightning_bandits.core.answers.rejection import IF_NAN_REJECTS, NO_CLASS
from lightning_bandits.core.answers.scorer import Batches, Keys, Scorer
from lightning_bandits.core.judge.chaos import magnifies_rounding
from lightning_bandits.core.judge.fingerprint import EXACT, ROUNDING, SAME, Fingerprint
from lightning_bandits.core.judge.first_sights import FirstSights
from lightning_bandits.core.judge.inquest import Inquest
from lightning_bandits.errors import DependsOnHistory, InputError, VictimError

log = logging.getLogger(__name__)

_REPEATS = 8  # passes of a batch, to tell a chance difference from a lasting one
_DRAWS = 32  # answers for each image in the fingerprint of a randomised victim
_ODD_DRAWS = 48  # atypical answers in a row, after which a randomised victim counts as changed
_FALSE_BLOCK = 1e-4  # the chance that random rejections look like a block
ROUNDING_STEP = 0.02  # a score that is stored with few digits may jump so far, rarely
_MOST_INQUIRIES = 8  # investigations of smaller differences, before they count as rounding


class VictimChanged(VictimError):
    def __init__(self) -> None:
        super().__init__(
            "The victim has changed: it now gives other scores for the same clean images. No "
            "result from after the change is kept. Put the first model back. If it remembers its "
            "queries, give it a reset() that forgets them."
        )


class VictimBlocks(VictimError):
    def __init__(self) -> None:
        super().__init__(
            "The victim now rejects every clean image that it accepted before, as under a limit on "
            "queries or a ban. No result from after that is kept. Lift the limit, or wait until it "
            "ends."
        )


class Auditor:
    """Sends audit passes. On a victim that repeats itself, start-up takes 12.

    Args:
        scorer: Of the plain victim.
        images: The first clean images.
        randomised: The user says that the victim is. Otherwise it is found out.
        more: Further clean images, in case the first are all rejected.

    Attributes:
        wobble: The largest gap seen between an image's scores in different batches.
        inquest: It is held before any contradiction is put down to chance or to a change.
    """

    def __init__(
        self, scorer: Scorer, images: Tensor, randomised: bool = False, more: Batches = list
    ) -> None:
        self.scorer, self.wobble, self._inquiries = scorer, 0.0, 0
        self.inquest, self.first_sights = Inquest(scorer), FirstSights()
        images, (first, second) = scorer.inspect(images, more)
        self.fingerprint = Fingerprint(images, torch.where(first.isnan(), second, first)[None])
        if randomised or scorer.defended_at_random or self._differ(first, second):
            self._draw_fingerprint()
            draws = torch.stack(list(map(self.predicted, self.fingerprint.answers)))
            self.first_sights.begin(images, self.predicted(first), draws)
            self._refuse_a_block(torch.cat([self.predicted(first)[None], draws]) != NO_CLASS)
        if self._may_know_the_images(first, second):
            self.rule_out_history()
        for row in self._rows_to_pair():
            if not self.randomised:
                self._note_batch(images, self.fingerprint.answers[0], row, images[[row, row]])
        if self.randomised:
            self._refuse_shifted_means()

    @property
    def randomised(self) -> bool:
        return self.fingerprint.randomised

    @property
    def classes(self) -> int:
        return self.fingerprint.answers.shape[2]

    @property
    def tolerance(self) -> float:
        """The gap up to which an image's scores in two batches count as the same."""
        if self.wobble > EXACT:
            return self._most_rounding
        return SAME if self._inquiries < _MOST_INQUIRIES else ROUNDING_STEP

    @property
    def _most_rounding(self) -> float:
        """Over thousands of images, rounding shows a few times what it did at start-up."""
        return min(max(ROUNDING, 3 * self.wobble), 2 * ROUNDING)

    def predicted(self, logits: Tensor) -> Tensor:
        """The classes [N], with -1 for a rejection."""
        return self.scorer.rejection.predicted(logits)

    def ask(self, images: Tensor, keys: Keys | None = None) -> Tensor:
        """The logits. A row is NaN only if the victim keeps failing on it, and not on all."""
        scores = self.scorer.insist(images, keys)
        if scores.isnan().any():
            self.look()
        if self.randomised:
            self.first_sights.note(images, self.predicted(scores))
        return scores

    def rule_out_history(self, queries: int | None = None) -> None:
        """Raises if the answers depend on so many earlier `queries`, or on as many as were sent."""
        self.inquest.hold(self.fingerprint, queries)

    def ask_again(self, images: Tensor, earlier: Tensor) -> Tensor:
        """`ask`, for images whose logits were `earlier`, or NaN if unknown.

        Where they now differ, the victim is refused, has changed, or is `randomised` from here on.
        """
        scores = self.ask(images)
        if (scores.isnan() & ~earlier.isnan()).any():
            self.rule_out_history()
        gap, row = self.fingerprint.gap(scores, earlier).nan_to_num(0).max(0)
        if not self.randomised and gap > self.tolerance:
            self._inquire(images, scores, int(row), float(gap))
        return scores

    def look(self, tolerance: float = SAME) -> None:
        """Raises `VictimError` unless the victim still answers as its fingerprint says."""
        known = self.fingerprint
        if known.randomised:
            odd = torch.ones(len(known.rows), dtype=torch.bool, device=known.answers.device)
            for _ in range(_ODD_DRAWS):
                odd &= ~known.is_typical(answers := self._draw())[known.rows]
                if not odd.any():
                    return
            self.rule_out_history()
            raise self._change(answers)
        answers = self._draw()
        if self._differ(answers, known.answers[0], max(tolerance, 3 * self.wobble)):
            self.rule_out_history()
            # If only some images differ, the victim may be rarely random, so repeat for longer.
            partly = (known.gap(answers, known.answers[0]) <= EXACT).any()
            if self._repeats(known.images, answers, _REPEATS * (16 if partly else 1)):
                raise self._change(answers)
            self.treat_as_random()

    def compare(self, earlier: Fingerprint, tolerance: float = SAME) -> None:
        """Raises `VictimChanged` unless the victim answers as it did in another process."""
        own = self.fingerprint
        if earlier.answers.shape[2] != self.classes:
            raise VictimChanged
        self.fingerprint = Fingerprint(
            earlier.images.to(own.images), earlier.answers.to(own.answers)
        )
        try:
            if own.randomised and not earlier.randomised:
                self.treat_as_random()
            else:
                self.look(tolerance)
            randomised = self.randomised
        finally:
            self.fingerprint = own
        if randomised:
            self.treat_as_random()

    def treat_as_random(self) -> None:
        if not self.randomised:
            before = self.fingerprint
            self.rule_out_history()
            self._draw_fingerprint()
            if not self.fingerprint.is_typical(before.answers[0])[before.rows].any():
                raise self._change(self.fingerprint.answers.flatten(0, 1))

    def _change(self, answers: Tensor) -> VictimError:
        """The error for these new `answers` to the fingerprint's images."""
        return VictimBlocks() if (self.predicted(answers) == NO_CLASS).all() else VictimChanged()

    def _draw(self) -> Tensor:
        answers = self.scorer.insist(self.fingerprint.images)
        if answers[self.fingerprint.rows].isnan().any(1).all():
            self.rule_out_history()
            raise VictimError(
                "The victim now returns NaN or infinity for clean images that it answered before. "
                f"Check the model or its server. {IF_NAN_REJECTS}"
            )
        return answers

    def _draw_fingerprint(self) -> None:
        draws = torch.stack([self._draw() for _ in range(_DRAWS)])
        self.fingerprint = Fingerprint(self.fingerprint.images, draws)
        log.info(
            "The victim is treated as one that answers the same image differently each time. A "
            "success must fool it more than half the time, and testing that costs queries."
        )

    def _differ(self, first: Tensor, second: Tensor, tolerance: float = EXACT) -> bool:
        return bool((self.fingerprint.gap(first, second) > tolerance).any())

    def _repeats(self, images: Tensor, scores: Tensor, times: int = _REPEATS) -> bool:
        return not any(self._differ(self.scorer.insist(images), scores) for _ in range(times))

    def _may_know_the_images(self, first: Tensor, second: Tensor) -> bool:
        """Whether start-up's answers are those of a victim that has seen the images before."""
        if (second.isnan() & ~first.isnan()).any() or (self.predicted(first) == NO_CLASS).all():
            return True
        known = self.fingerprint
        return self.randomised and not known.is_typical(first)[known.rows].all()

    def _refuse_a_block(self, accepted: Tensor) -> None:
        """A limit on queries may begin during start-up, whose draws [D, N] were `accepted` so.

        Under chance alone, acceptances would be spread over the later draws too.
        """
        if accepted[-_DRAWS // 2 :].any() or not accepted.any():
            return
        early, more = int(accepted.nonzero()[-1, 0]) + 1, 8 * _DRAWS
        if (early / (len(accepted) + more)) ** int(accepted.sum()) > _FALSE_BLOCK:
            return
        if all((self.predicted(self._draw()) == NO_CLASS).all() for _ in range(more)):
            raise DependsOnHistory(has_reset=bool(self.scorer.memory))

    def _rows_to_pair(self) -> list[int]:
        """Images to send as a batch of two copies, which differs most from a mixed batch."""
        return [self.fingerprint.rows[0], self.fingerprint.rows[-1]]

    def _inquire(self, images: Tensor, scores: Tensor, row: int, gap: float) -> None:
        """Finds out why the image in `row` had other scores before."""
        self._inquiries += 1
        self.look()
        if not (self.randomised or self._repeats(images, scores)):
            self.treat_as_random()
        if self.randomised:
            return
        self.rule_out_history()
        if self._magnifies_rounding(images[row], gap):
            return
        image, full = images[row : row + 1], min(self.scorer.pass_size or 1, 64)
        with_others = torch.cat([image, self.fingerprint.images])
        for batch in (image.repeat(2, 1, 1, 1), with_others, image.repeat(full, 1, 1, 1)):
            if not self.randomised:
                self._note_batch(images, scores, row, batch)
        if gap > max(self.tolerance, ROUNDING_STEP):
            self.treat_as_random()

    def _magnifies_rounding(self, image: Tensor, gap: float) -> bool:
        coarse = self.wobble > SAME or self.scorer.half_precision
        return not coarse and magnifies_rounding(self.scorer, self.fingerprint, image, gap)

    def _note_batch(self, images: Tensor, scores: Tensor, row: int, batch: Tensor) -> None:
        """`batch` begins with the image in `row` of `images`, which gave `scores`."""
        other = self.scorer.insist(batch)
        if other[0].isnan().any():
            self.rule_out_history()
        gap = float(self.fingerprint.gap(other[0], scores[row]).nan_to_num(0))
        if gap <= EXACT:
            return
        if not (self._repeats(batch, other) and self._repeats(images, scores)):
            self.treat_as_random()
        elif self._magnifies_rounding(batch[0], gap):
            return
        elif gap > self._most_rounding:
            raise _depends_on_the_batch(gap)
        else:
            self.wobble = max(self.wobble, gap)

    def _refuse_shifted_means(self) -> None:
        """Dropout may hide that scores depend on the batch, but their means still show it."""
        known = self.fingerprint
        for row in self._rows_to_pair():
            pair, mixed = known.images[[row, row]], known.answers[:, row]
            if self._shift(mixed, self._draws(pair, _DRAWS)[:, 0], errors=3):
                mixed = self._draws(known.images, 8 * _DRAWS)[:, row]
                if gap := self._shift(mixed, self._draws(pair, 8 * _DRAWS)[:, 0], errors=7):
                    self.rule_out_history()
                    raise _depends_on_the_batch(gap)

    def _draws(self, images: Tensor, count: int) -> Tensor:
        return torch.stack([self.scorer.insist(images) for _ in range(count)])

    def _shift(self, first: Tensor, second: Tensor, errors: float) -> float:
        """The gap between the means of draws [D, K], if above rounding and the standard errors."""
        draws = torch.stack([first, second])
        variances, means = torch.var_mean(draws - draws.mean(2, keepdim=True), 1)
        sure = ((means[0] - means[1]).abs() > errors * (variances.sum(0) / len(first)).sqrt()).any()
        gap = float(self.fingerprint.gap(means[1], means[0]))
        return gap if sure and gap > ROUNDING else 0.0


def _depends_on_the_batch(gap: float) -> InputError:
    return InputError(
        f"The victim's scores for an image depend on the other images in its batch, by {gap:.0%} "
        "of their range, so a success would mean nothing. The likely cause is batch norm in train "
        "mode: call .eval() on the network, also if it is inside a function. Otherwise look for "
        "statistics or a softmax over the batch axis, or answers that come back in another order."
    )
