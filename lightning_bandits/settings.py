"""What a user chooses: the attack, and the conditions under which the victim is attacked."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Literal, Self

from lightning_bandits.core.answers.defence import Defence, as_defences
from lightning_bandits.core.answers.readings import OUTPUTS, Outputs
from lightning_bandits.core.answers.rejection import Rejection
from lightning_bandits.core.answers.scorer import Model
from lightning_bandits.core.method import Method
from lightning_bandits.core.rules import Count, PixelKind, Rules
from lightning_bandits.core.settings import require_choice, require_count
from lightning_bandits.core.threats import LEVELS, Threat
from lightning_bandits.core.unions import AbstainBy
from lightning_bandits.errors import InputError
from lightning_bandits.methods.checks import settle
from lightning_bandits.methods.paper.bandits import Bandits
from lightning_bandits.victims import Classifier, Victim
from lightning_bandits.victims.lent import Statistic, as_numbers

log = logging.getLogger(__name__)

# With `file`, each image comes with a target of its own.
Target = int | Literal["random", "least_likely", "file"] | None


@dataclass(frozen=True)
class Attack:
    """A method with its defaults filled in, and the rules that the oracle holds it to."""

    method: Method
    rules: Rules
    target: Target = None
    tiles: int | None = None

    @classmethod
    def of(
        cls,
        method: Method,
        threat: Threat,
        budget: int,
        count: Count = "all",
        pixels: PixelKind = "float",
        target: Target = None,
        tiles: int | None = None,
        clip_probes: bool = False,
    ) -> Self:
        """From the arguments of `AttackModule`, which are checked here."""
        if isinstance(target, Integral):
            target = int(target)
        elif target is not None:
            rules_for_targets = "random", "least_likely", "file"
            require_choice("target, if not a class index,", target, rules_for_targets)
        targeted = target is not None
        method, rules = settle(method, threat, budget, count, pixels, targeted, clip_probes)
        if tiles is not None and isinstance(method, Bandits):
            method = method.with_tile_count(tiles)
        if rules.threat.epsilon != threat.epsilon:
            log.info("With uint8 pixels, epsilon is %d/255.", round(rules.threat.epsilon * LEVELS))
        return cls(method, rules, target, tiles)

    @property
    def targeted(self) -> bool:
        return self.target is not None

    @property
    def pixels(self) -> PixelKind:
        return "uint8" if self.rules.uint8 else "float"

    def under(self, threat: Threat) -> Self:
        """The same method, and so the same loaded surrogates, under a threat of another size."""
        return replace(self, rules=replace(self.rules, threat=threat))


@dataclass(frozen=True)
class Conditions:
    """The victim, and all else that the attacks on it have in common.

    The fields are the arguments of the same names of `AttackModule` and `evaluate`. A `Victim`
    takes `mean` and `std` over as its own settings, so they stay set only for a plain model.
    """

    victim: Victim | Model
    outputs: Outputs = "auto"
    classes: int | None = None
    defences: Sequence[Defence] | None = None
    randomised: bool = False
    tuned: bool = False
    seed: int = 0
    batch_size: int | None = None
    abstain: AbstainBy = None
    mean: Statistic = None
    std: Statistic = None

    def __post_init__(self) -> None:
        victim = self.victim
        if isinstance(victim, type) or not (isinstance(victim, Victim) or callable(victim)):
            raise InputError(
                "The victim must be a module or another callable on images, or settings such as "
                f"Timm('resnet18.a1_in1k'), not {victim!r:.80}."
            )
        require_choice("outputs", self.outputs, OUTPUTS)
        if self.abstain is None and isinstance(victim, Victim):
            object.__setattr__(self, "abstain", victim.abstain)
        Rejection.of(self.abstain)
        require_count(batch_size=self.batch_size, classes=self.classes)
        object.__setattr__(self, "defences", as_defences(self.defences) or None)
        for setting in ("mean", "std"):
            numbers = as_numbers(setting, getattr(self, setting))
            if numbers and isinstance(victim, Victim | Classifier):
                victim, numbers = _normalising(victim, setting, numbers), None
            object.__setattr__(self, setting, numbers)
        object.__setattr__(self, "victim", victim)


def _normalising(victim: Victim | Classifier, setting: str, numbers: Sequence[float]) -> Victim:
    """A copy of the victim with that `mean` or `std`."""
    kind = type(victim).__name__
    if isinstance(victim, Classifier) or not hasattr(victim, setting):
        raise InputError(f"This {kind} does its own preprocessing, so leave `{setting}` unset.")
    if (own := getattr(victim, setting)) is not None:
        raise InputError(
            f"This {kind} has the {setting} {own} already, so leave `{setting}` unset."
        )
    object.__setattr__(other := copy.copy(victim), setting, list(numbers))
    return other
