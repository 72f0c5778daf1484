"""The hooks that an attack adds to Lightning's."""

from typing import TYPE_CHECKING

from lightning.pytorch import Callback

from lightning_bandits.core.engine import Step
from lightning_bandits.core.outcomes import Outcome

if TYPE_CHECKING:
    from lightning_bandits.module import AttackModule


class Observer(Callback):
    """A callback that watches the attack. Hooks run in the order of the Trainer's callbacks."""

    def on_attack_step(self, module: "AttackModule", step: Step) -> None:
        """After each step of the images in flight."""

    def on_image_end(self, module: "AttackModule", outcome: Outcome) -> None:
        """Once for each image, attacked or not."""
