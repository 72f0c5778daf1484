"""The only way from a method to the victim. It does all the counting."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_bandits.core.losses import Goal
from lightning_bandits.core.rows import choose, take
from lightning_bandits.core.rules import Rules
from lightning_bandits.core.scores import Scorer


class Ledger(NamedTuple):
    """What the oracle knows of each image in flight. Its tensors change in place."""

    clean: Tensor  # [N, C, H, W]
    clean_scores: Tensor  # [N, K]
    goal: Goal
    queries: Tensor  # everything sent
    probe_queries: Tensor  # the paper's count, without success checks
    found: Tensor  # a feasible query met the goal: it is in `example`
    example: Tensor
    prediction: Tensor  # on `example`
    spent: Tensor  # a query was refused for the budget, or the method gave up
    broken: Tensor  # the victim answered with NaN

    @classmethod
    def open(cls, clean: Tensor, scores: Tensor, goal: Goal) -> "Ledger":
        count, no = torch.zeros_like(goal.labels), torch.zeros_like(goal.labels, dtype=torch.bool)
        return cls(
            clean, scores, goal, count, count.clone(), no, clean.clone(), scores.argmax(1),
            no.clone(), no.clone(),
        )  # fmt: skip


class Answer(NamedTuple):
    """The victim's reply. Fields lead with [N], or [N, k] for probes.

    A row is not answered if it was masked out, has already succeeded, or has no budget left. It
    then holds the clean scores and a loss of -inf, which improves on nothing.
    """

    images: Tensor  # as sent, after any rounding
    scores: Tensor  # float64 logits
    loss: Tensor
    fooled: Tensor  # the goal is met, whether or not the image is inside the threat
    answered: Tensor


class Oracle:
    """Answers a method's queries for the images in flight, one row for each."""

    def __init__(self, scorer: Scorer, rules: Rules, ledger: Ledger) -> None:
        self._scorer = scorer
        self._rules = rules
        self._ledger = ledger
        self.clean = ledger.clean
        self.clean_scores = ledger.clean_scores
        self.goal = ledger.goal

    def loss(self, scores: Tensor) -> Tensor:
        """The method's loss on logits [N, K]. No query."""
        return self.goal.loss(self._rules.loss, scores)

    def loss_slope(self, scores: Tensor) -> Tensor:
        """The loss's gradient in the logits [N, K], scaled to a largest entry of 1. No query."""
        _, others = self.goal.split(scores)
        if self._rules.loss == "margin":
            rivals = torch.zeros_like(others).scatter(1, others.argmax(1, keepdim=True), 1.0)
        else:
            rivals = others.softmax(1)
        slope = rivals.masked_fill(others.isneginf(), -1.0)
        return slope if self.goal.targets is None else -slope

    def query(self, images: Tensor, rows: Tensor | None = None) -> Answer:
        """Scores a candidate [N, C, H, W] for each row in the mask `rows`."""
        return _single(self._ask(images[:, None], self._charge(rows)))

    def probe(self, images: Tensor, group: int | None = None) -> Answer:
        """Scores finite-difference probes [N, k, C, H, W].

        Near the budget, a row gets as many whole groups as fit; by default all k are one group.
        Probes may lie outside the threat, so the last query is kept for a `check`.
        """
        each, keep = images.shape[1], int(self._rules.count == "all")
        return self._ask(images, self._charge(None, each, group or each, keep))

    def check(self, images: Tensor, rows: Tensor | None = None) -> None:
        """Asks whether `images` succeed. It may be free, so the method learns nothing from it."""
        self._ask(images[:, None], self._charge(rows, is_check=True))

    def gradient(self, images: Tensor) -> tuple[Answer, Tensor]:
        """A query that also gives the loss's true gradient. For white-box methods alone."""
        if not self._rules.white_box:
            raise PermissionError("Only a method marked white_box may ask for a gradient.")
        slope = torch.zeros_like(images)
        return _single(self._ask(images[:, None], self._charge(None), slope)), slope

    def give_up(self) -> None:
        """Ends every row's attack after this step."""
        self._ledger.spent.fill_(True)

    def _charge(
        self,
        rows: Tensor | None,
        each: int = 1,
        group: int = 1,
        keep: int = 0,
        is_check: bool = False,
    ) -> Tensor:
        """Counts the queries that each row wants and can afford, and marks them: bool [N, each]."""
        ledger, rules = self._ledger, self._rules
        wanted = each * ~(ledger.found | ledger.broken)
        if rows is not None:
            wanted = wanted * rows
        granted = wanted
        if rules.count == "all" or not is_check:
            used = ledger.queries if rules.count == "all" else ledger.probe_queries
            room = (rules.budget - keep - used).clamp(min=0)
            granted = torch.minimum(wanted, room // group * group)
            ledger.spent.logical_or_(granted < wanted)
        ledger.queries.add_(granted)
        if not is_check:
            ledger.probe_queries.add_(granted)
        return torch.arange(each, device=granted.device) < granted[:, None]

    def _ask(self, images: Tensor, granted: Tensor, slope: Tensor | None = None) -> Answer:
        rules, shape = self._rules, granted.shape
        owner = torch.arange(shape[0], device=granted.device).repeat_interleave(shape[1])
        goal, clean_scores = take(self.goal, owner), self.clean_scores[owner]
        images = images.detach().to(self.clean.dtype).flatten(0, 1)
        if rules.uint8:
            images = rules.threat.quantize(images, self.clean[owner])
        scores = clean_scores.clone()
        if len(index := granted.flatten().nonzero()[:, 0]):
            sent = images if len(index) == len(images) else images[index]
            if slope is None:
                scores[index] = self._scorer(sent)
            else:
                scores[index], found = self._scorer.gradient(sent, take(goal, index), rules.loss)
                slope[index] = found.nan_to_num()
        broken = scores.isnan().view(shape[0], -1).any(1)
        self._ledger.broken.logical_or_(broken)
        answered = (granted & ~broken[:, None]).flatten()
        scores = choose(answered, scores, clean_scores)
        loss = goal.loss(rules.loss, scores).masked_fill(~answered, -torch.inf)
        fields = images, scores, loss, goal.met(scores) & answered, answered
        answer = Answer(*(field.unflatten(0, shape) for field in fields))
        self._notice(answer)
        return answer

    def _notice(self, answer: Answer) -> None:
        """Keeps, for each row, the first query that both fools and is feasible."""
        rows, columns = answer.fooled.nonzero().unbind(1)
        if not len(rows):
            return
        wins = torch.zeros_like(answer.fooled)
        wins[rows, columns] = self._rules.threat.contains(
            answer.images[rows, columns], self.clean[rows]
        )
        rows = wins.any(1).nonzero()[:, 0]
        first = wins[rows].byte().argmax(1)
        self._ledger.found.index_fill_(0, rows, True)
        self._ledger.example[rows] = answer.images[rows, first]
        self._ledger.prediction[rows] = answer.scores[rows, first].argmax(1)


def _single(answer: Answer) -> Answer:
    return Answer(*(field[:, 0] for field in answer))
