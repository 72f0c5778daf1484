"""One attack on tensors. No outcome leaves before the end, so each can still be judged again."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from lightning_bandits.core.engine import Engine
from lightning_bandits.core.judge.cautions import Caution
from lightning_bandits.core.outcomes import Outcome
from lightning_bandits.core.targets import TargetRule
from lightning_bandits.data import samples
from lightning_bandits.data.tensors import require_8_bit_neighbours
from lightning_bandits.runs.records import Record
from lightning_bandits.runs.totals import Totals
from lightning_bandits.session import Session
from lightning_bandits.settings import Attack


def attack_tensors(
    session: Session,
    attack: Attack,
    images: Tensor,
    labels: Tensor,
    targets: Tensor | TargetRule | None = None,
) -> tuple[Tensor, list[Record], list[Caution]]:
    """The examples, or the clean image where there is none; a record for each row; the cautions."""
    session.check(attack)
    session.calibrate(attack, samples.of_tensors(images))
    with session.isolated():
        engine = session.engine(attack, storing=False)
        for part in images.split(engine.batch_size) if attack.rules.uint8 else ():
            require_8_bit_neighbours(part, attack.rules.threat)
        gathering = _Gathering(images, labels, session.device)
        gathering.run(engine, targets)
    records = [gathering.outcomes[row]._asdict() for row in range(len(images))]
    facts = session.auditor.randomised, attack.targeted, session.is_white_box(attack)
    return gathering.adversarial, records, Totals(records).cautions(*facts)


class _Gathering:
    """Gathers each image's last outcome."""

    def __init__(self, images: Tensor, labels: Tensor, device: torch.device) -> None:
        self._images, self._labels, self._device = images, labels, device
        self.adversarial = images.clone()
        self.outcomes: dict[int, Outcome] = {}
        self._judged_once: list[int] = []  # while the victim seemed to repeat itself

    def run(self, engine: Engine, targets: Tensor | TargetRule | None) -> None:
        self._attack(engine, range(len(self._images)), targets)
        engine.judge.look_back()
        if engine.judge.auditor.randomised and self._judged_once:
            if targets is not None:  # a rule may choose others now
                targets = torch.tensor([o.target for _, o in sorted(self.outcomes.items())])
            self._attack(engine, self._judged_once, targets)

    def _attack(
        self, engine: Engine, rows: Sequence[int], targets: Tensor | TargetRule | None
    ) -> None:
        for start in range(0, len(rows), engine.batch_size):
            part = list(rows[start : start + engine.batch_size])
            clean = self._images[part].to(self._device).contiguous()
            aims = targets[part].to(self._device) if isinstance(targets, Tensor) else targets
            earlier = [self._recall(row) for row in part if row in self.outcomes]
            labels = self._labels[part].to(self._device)
            self._keep(engine, engine.feed(list(map(str, part)), clean, labels, aims, earlier))
        self._keep(engine, engine.drain())

    def _keep(self, engine: Engine, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            row, example = int(outcome.id), outcome.example
            self.outcomes[row] = outcome._replace(clean=None, example=None)
            if example is not None:
                self.adversarial[row] = example
            if (
                outcome.status in ("fooled", "misclassified")
                and not engine.judge.auditor.randomised
            ):
                self._judged_once.append(row)

    def _recall(self, row: int) -> Outcome:
        outcome, example = self.outcomes[row], self.adversarial[row].clone()
        self.adversarial[row] = self._images[row]
        return outcome._replace(example=example) if outcome.status == "fooled" else outcome
