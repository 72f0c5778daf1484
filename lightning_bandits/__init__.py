"""Measures how robust an image classifier is when only its answers can be seen."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_bandits.api.attack import AttackResult, run_attack
    from lightning_bandits.api.estimation import estimate_gradient
    from lightning_bandits.api.evaluation import evaluate
    from lightning_bandits.core.method import Method
    from lightning_bandits.core.oracle import Oracle
    from lightning_bandits.core.rng import Rng
    from lightning_bandits.core.threats import L2, Linf, MaskedLinf, Threat
    from lightning_bandits.data.module import ImageNetDataModule
    from lightning_bandits.methods.auto import Auto
    from lightning_bandits.methods.bandits import Bandits
    from lightning_bandits.methods.descent import FGSM, NES, PGD, FiniteDifferences, LeastSquares
    from lightning_bandits.methods.gfcs import GFCS
    from lightning_bandits.methods.label_texture import LabelTexture
    from lightning_bandits.methods.linear_fit import LinearFit
    from lightning_bandits.methods.rays import RayS
    from lightning_bandits.methods.simba import SimBA
    from lightning_bandits.methods.square import Square
    from lightning_bandits.methods.surrogate import Surrogate
    from lightning_bandits.methods.texture import Texture
    from lightning_bandits.module import AttackModule
    from lightning_bandits.priors.base import Prior, Tiles, Time
    from lightning_bandits.priors.basis import Basis
    from lightning_bandits.priors.spectrum import Spectrum
    from lightning_bandits.priors.transfer import SurrogateBasis, SurrogateGradient
    from lightning_bandits.priors.waves import Waves
    from lightning_bandits.runs.load import load_run

__version__ = "0.1.0"

__all__ = [
    "FGSM", "GFCS", "L2", "NES", "PGD", "AttackModule", "AttackResult", "Auto", "Bandits", "Basis",
    "FiniteDifferences", "ImageNetDataModule", "LabelTexture", "LeastSquares", "LinearFit", "Linf",
    "MaskedLinf", "Method", "Oracle", "Prior", "RayS", "Rng", "SimBA", "Spectrum", "Square",
    "Surrogate", "SurrogateBasis", "SurrogateGradient", "Texture", "Threat", "Tiles", "Time",
    "Waves", "estimate_gradient", "evaluate", "load_run", "run_attack",
]  # fmt: skip

# Names load on first use, so that `--help` doesn't wait for torch.
_HOMES = {
    "api.attack": "AttackResult run_attack",
    "api.estimation": "estimate_gradient",
    "api.evaluation": "evaluate",
    "core.method": "Method",
    "core.oracle": "Oracle",
    "core.rng": "Rng",
    "core.threats": "L2 Linf MaskedLinf Threat",
    "data.module": "ImageNetDataModule",
    "methods.auto": "Auto",
    "methods.bandits": "Bandits",
    "methods.descent": "FGSM NES PGD FiniteDifferences LeastSquares",
    "methods.gfcs": "GFCS",
    "methods.label_texture": "LabelTexture",
    "methods.linear_fit": "LinearFit",
    "methods.rays": "RayS",
    "methods.simba": "SimBA",
    "methods.square": "Square",
    "methods.surrogate": "Surrogate",
    "methods.texture": "Texture",
    "module": "AttackModule",
    "priors.base": "Prior Tiles Time",
    "priors.basis": "Basis",
    "priors.spectrum": "Spectrum",
    "priors.transfer": "SurrogateBasis SurrogateGradient",
    "priors.waves": "Waves",
    "runs.load": "load_run",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
