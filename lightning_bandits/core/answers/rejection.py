"""How a victim rejects an input, and what stands for that among logits."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Self

import torch
from torch import Tensor

from lightning_bandits.core.answers.feedback import FLOOR
from lightning_bandits.core.unions import AbstainBy
from lightning_bandits.errors import InputError

# Fills the row of a rejection that shows no scores. Such a row is a tie, so it meets no goal.
REJECTED = -31234.5
NO_CLASS = -1  # the prediction for a rejected image
IF_NAN_REJECTS = "If that is how the victim rejects an input, set `abstain` to nan."


def is_withheld(logits: Tensor) -> Tensor:
    """Bool [..., 1]: the rows of logits [..., K] that are rejections without scores."""
    return logits[..., :1] == REJECTED


@dataclass(frozen=True)
class Rejection:
    """What the user has said of it. A label of -1 and a defence's rejection need no saying.

    Attributes:
        index: The class or label by which the victim rejects.
        nan: It rejects by NaN.
    """

    index: int | None = None
    nan: bool = False

    @classmethod
    def of(cls, abstain: AbstainBy) -> Self:
        if abstain is None or abstain == "never":
            return cls()
        if isinstance(abstain, Integral) and not isinstance(abstain, bool):
            return cls(int(abstain))
        if str(abstain).lower() == "nan" or (isinstance(abstain, Real) and math.isnan(abstain)):
            return cls(nan=True)
        raise InputError(
            "`abstain` is the index of the class by which the victim rejects an input, or nan, or "
            f"never, not {abstain!r}. To reject below a probability, use the defence Abstain."
        )

    @property
    def declared(self) -> bool:
        return self.nan or self.index is not None

    def column(self, classes: int) -> int | None:
        """The reject class's place among so many scores. A reject label may lie outside them."""
        return self.index if self.index is not None and 0 <= self.index < classes else None

    def withheld(self, outputs: Tensor, labels: bool = False) -> Tensor:
        """Bool [N, 1]: the rejections among a model's outputs [N, K] that show no scores.

        `labels`: a single column holds labels.
        """
        found = is_withheld(outputs)
        if self.nan:
            found = found | outputs[:, :1].isnan()
        if outputs.shape[1] == 1:
            return found | (outputs == NO_CLASS) | (outputs == self._label) if labels else found
        if (column := self.column(outputs.shape[1])) is not None:
            others = torch.cat([outputs[:, :column], outputs[:, column + 1 :]], 1)
            low, high = others.detach().aminmax(dim=1, keepdim=True)
            found = found | ((low == high) & (outputs[:, column, None] > high))
        return found

    def predicted(self, logits: Tensor) -> Tensor:
        """The top class of each row of logits [N, K], or `NO_CLASS` where that is a rejection."""
        tops = logits.argmax(1)
        return tops.masked_fill(is_withheld(logits)[:, 0] | (tops == self._label), NO_CLASS)

    def fold(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Logits [N, K] in which the reject class is hidden, and defends the `labels` [N].

        A label's logit becomes the larger of the two, so a goal is met only by an accepted answer,
        and the margin falls on the way into the rejected region.
        """
        if (column := self.column(logits.shape[1])) is None:
            return logits
        own = logits.gather(1, labels[:, None]).maximum(logits[:, column, None])
        return self.hide(logits.scatter(1, labels[:, None], own))

    def hide(self, logits: Tensor) -> Tensor:
        """Logits [N, K] with the reject class as a hidden one."""
        if (column := self.column(logits.shape[1])) is None:
            return logits
        hidden = logits.clone()
        hidden[:, column] = logits[:, column].detach().clamp(max=FLOOR)  # which keeps NaN
        return hidden

    def require_among(self, classes: int) -> None:
        """For a victim that returns so many scores."""
        if self.index is not None and self.column(classes) is None:
            raise InputError(
                f"`abstain` is {self.index}, but the victim's {classes} classes are 0 to "
                f"{classes - 1}. Give the reject class's index. Labels of -1 need no setting."
            )
        if self.index is not None and classes < 3:
            raise InputError(
                f"`abstain` is {self.index}, which leaves the victim one class, so no answer could "
                "be accepted and wrong. Leave it unset."
            )

    def refuse_as(self, kind: str, classes: Tensor) -> None:
        """Refuses labels or targets that name the reject class."""
        if self.index is not None and self.index >= 0 and (classes == self.index).any():
            raise InputError(
                f"The {kind} {self.index} is the class by which the victim rejects an input, as "
                f"`abstain` says, and a rejection is neither correct nor a success. Use other "
                f"{kind}s, or correct `abstain`."
            )

    @property
    def _label(self) -> int:
        return NO_CLASS if self.index is None else self.index
