"""Callbacks for an `AttackModule`. Each works alone, in any order, and changes no result."""

from lightning_bandits.callbacks.base import Observer
from lightning_bandits.callbacks.folder import RunFolder
from lightning_bandits.callbacks.sampling import GradientCosine, LossTrajectories
from lightning_bandits.callbacks.tensorboard import TensorBoardDashboard

__all__ = ["GradientCosine", "LossTrajectories", "Observer", "RunFolder", "TensorBoardDashboard"]
