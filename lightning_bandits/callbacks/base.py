"""The hooks that an attack adds to Lightning's."""

from typing import TypeVar

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_bandits.core.engine import Step
from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.errors import InputError
from lightning_bandits.module import AttackModule

C = TypeVar("C")


class Observer(Callback):
    """A callback that watches the attack. Hooks run in the order of the Trainer's callbacks."""

    def on_attack_start(self, module: AttackModule) -> None:
        """Once the victim has been looked at, and before the first query."""

    def on_attack_step(self, module: AttackModule, step: Step) -> None:
        """After each step of the images in flight."""

    def on_image_end(self, module: AttackModule, outcome: Outcome) -> None:
        """Once for each image, attacked or not."""

    def attack_of(self, module: LightningModule) -> AttackModule:
        if not isinstance(module, AttackModule):
            raise InputError(
                f"{type(self).__name__} watches an AttackModule, not a {type(module).__name__}. "
                "Give this Trainer's predict an AttackModule, or leave the callback out."
            )
        return module


def find_callback(trainer: Trainer, kind: type[C]) -> C | None:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return next((callback for callback in callbacks if isinstance(callback, kind)), None)
