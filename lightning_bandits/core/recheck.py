"""Withdraws the successes that don't hold. Their attacks go on."""

import numpy as np
import torch

from lightning_bandits.core.ledger import Ledger
from lightning_bandits.core.oracle import Oracle
from lightning_bandits.core.rows import take, to_device
from lightning_bandits.core.rules import Rules
from lightning_bandits.core.scores import Scorer
from lightning_bandits.core.threats import to_levels

REPEATS = 5  # that a success on a randomised victim must survive


def repeat(ledger: Ledger, oracle: Oracle) -> None:
    """Asks a randomised victim about each success again, with counted queries."""
    if not len(rows := np.flatnonzero(ledger.found)):
        return
    examples = torch.stack([win.example for win in ledger.wins[rows]])
    images = ledger.clean.index_copy(0, to_device(rows, examples.device), examples)
    for _ in range(REPEATS):
        holding = to_device(ledger.found.copy(), images.device)
        ledger.found.fill(False)  # the oracle finds it again if the repeat fools too
        oracle.query(images, holding)


def recheck(ledger: Ledger, auditor: Scorer, rules: Rules) -> None:
    """Shows the plain victim each success, and its PNG, in one pass that isn't counted."""
    if not len(rows := np.flatnonzero(ledger.found)):
        return
    wins = ledger.wins[rows]
    examples = torch.stack([win.example for win in wins])
    # One more draw would settle nothing on a randomised victim, and a uint8 example is its PNG.
    forms = [examples] * (not auditor.randomised) + [to_levels(examples)] * (not rules.uint8)
    holds = np.ones((1, len(rows)), bool)
    if forms:
        scores = auditor(torch.cat(forms))
        met = take(ledger.goal, np.tile(rows, len(forms))).met(scores)
        holds = met.numpy(force=True).reshape(len(forms), -1)
    if not auditor.randomised:
        ledger.found[rows] = holds[0]
        for win, prediction in zip(wins, scores[: len(rows)].argmax(1).tolist(), strict=True):
            win.prediction = prediction
    for win, survives in zip(wins, holds[-1].tolist(), strict=True):
        win.survives_png = survives
