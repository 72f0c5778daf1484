"""A released import path of `core.oracle`."""

from lightning_bandits.core.ledger import Ledger
from lightning_bandits.core.oracle import Answer, Oracle
from lightning_bandits.core.rules import Count, PixelKind, Rules

__all__ = ["Answer", "Count", "Ledger", "Oracle", "PixelKind", "Rules"]
