"""Settles a run's settings against one another, before any query is spent."""

import torch

from lightning_bandits.errors import InputError
from lightning_bandits.losses import LOSSES
from lightning_bandits.methods.base import Method
from lightning_bandits.oracle import Count, PixelKind, Rules
from lightning_bandits.settings import require_choice, require_count
from lightning_bandits.threats import Threat

LARGE_MOVES = "linf_texture, l2_texture, linf_square, l2_square, linf_surrogate, l2_surrogate"


def settle(
    method: Method, threat: Threat, budget: int, count: Count, pixels: PixelKind, targeted: bool
) -> tuple[Method, Rules]:
    """The method with its defaults filled in, and the rules that the oracle holds it to."""
    if not isinstance(method, Method):
        raise InputError(f"method must be an attack such as Texture(), not {method!r}.")
    if not isinstance(threat, Threat):
        raise InputError(f"threat must be a threat such as Linf(0.05), not {threat!r}.")
    require_count(budget=0 if budget is None else budget)
    require_choice("count", count, ("all", "probes"))
    require_choice("pixels", pixels, ("float", "uint8"))
    if pixels == "uint8":
        if method.small_probes:
            raise InputError(
                f"{type(method).__name__} probes with changes far below one 8-bit level, which "
                f"vanish in rounding. With uint8 pixels these configs work: {LARGE_MOVES}, l2_gfcs."
            )
        threat = threat.for_uint8()
    method = method.resolve(threat, targeted)
    loss = method.loss or "margin"
    require_choice("loss", loss, LOSSES)
    return method, Rules(threat, loss, int(budget), count, pixels == "uint8", method.white_box)


def require_precision(method: Method, dtype: torch.dtype) -> None:
    if method.small_probes and dtype.itemsize < 4:
        raise InputError(
            f"{type(method).__name__} takes finite differences, which drown in the rounding of "
            f"{dtype}. Run the victim in float32, or use one of {LARGE_MOVES}."
        )
