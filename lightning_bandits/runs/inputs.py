"""What the files behind an attack's settings hold, since a path may stay while they change."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_bandits.core.judge.fingerprint import SAME
from lightning_bandits.core.method import Method
from lightning_bandits.core.threats import MaskedLinf, Threat
from lightning_bandits.runs.describe import describe
from lightning_bandits.surrogates.ensemble import ensembles_of, weights_of

MASK = "model.threat.mask"
_ANSWERS = 16  # logits that are kept of a surrogate that shows no weights

Inputs = dict[str, Any]


def inputs_of(method: Method, threat: Threat, like: Tensor) -> Inputs:
    """`inputs` in `run.json`. `like` is a batch of the victim's images."""
    files = dict(_files(describe(method), "model.method"))
    files |= dict(_files(describe(threat), "model.threat"))
    if isinstance(threat, MaskedLinf):  # by its pixels, however it was saved
        files[MASK] = describe(threat.region)["digest"]
    waves = torch.arange(like[0].numel(), dtype=torch.float64).sin().abs().view_as(like[:1])
    surrogates = []
    for ensemble in ensembles_of(method):
        for index, model in enumerate(ensemble.models_for(like)):
            answers: list[float] = []
            if (weights := weights_of(model)) is None:
                with torch.no_grad():
                    both = (ensemble.logits(index, waves.to(like))[0, :_ANSWERS] for _ in range(2))
                    first, second = (logits.double().nan_to_num().tolist() for logits in both)
                answers = first if _alike(first, second) else []
            surrogates.append({"weights": weights, "answers": answers})
    return {"files": files, "surrogates": surrogates}


def changed_inputs(old: Inputs, new: Inputs) -> Iterator[str]:
    for name, digest in new["files"].items():
        if old["files"].get(name, digest) != digest:
            yield f"the file behind --{name} has changed"
    for number, (then, now) in enumerate(zip(old["surrogates"], new["surrogates"], strict=False)):
        alike = _alike(then["answers"], now["answers"])
        if not (alike and same_weights(then["weights"], now["weights"])):
            yield f"the weights of surrogate {number + 1} have changed"


def same_weights(first: str | None, second: str | None) -> bool:
    """A hash that covers more of a model, such as its packed weights, extends the shorter one."""
    if not (first and second):
        return first == second
    return first.startswith(second) or second.startswith(first)


def _alike(first: list[float], second: list[float]) -> bool:
    tolerance = SAME * max(map(abs, first), default=0)
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=tolerance)


def _files(setting: Any, name: str) -> Iterator[tuple[str, str]]:
    """A digest for each text among the settings that names a file."""
    if isinstance(setting, dict):
        for key, inner in setting.items():
            yield from _files(inner, name if key == "init_args" else f"{name}.{key}")
    elif isinstance(setting, list):
        for index, inner in enumerate(setting):
            yield from _files(inner, f"{name}[{index}]")
    elif isinstance(setting, str) and os.path.isfile(setting):  # noqa: PTH113, as Path may raise
        with Path(setting).open("rb") as file:
            yield name, hashlib.file_digest(file, "sha256").hexdigest()
