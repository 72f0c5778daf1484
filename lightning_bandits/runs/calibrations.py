"""The surrogates' calibrations in a run folder: facts in `run.json`, and heads beside it."""

import hashlib
from collections.abc import Sequence
from typing import Any

from safetensors.torch import load, save

from lightning_bandits.runs.folder import Folder, damaged, require_plain_file
from lightning_bandits.surrogates.ensemble import Calibration, Ensemble
from lightning_bandits.surrogates.heads import Head

_MOST_BYTES = 2**31


def as_stored(ensembles: Sequence[Ensemble]) -> tuple[dict[str, Any], bytes]:
    """The manifest's entries, and the heads' file, which is empty if there is no head."""
    tensors = {
        f"{number}.{index}.{part}": factor.contiguous()
        for number, ensemble in enumerate(ensembles)
        for index, head in enumerate(ensemble.calibration.heads)
        for part, factor in (head._asdict() if head else {}).items()
    }
    content = save(tensors) if tensors else b""
    facts = [
        {
            "names": ensemble.names,
            "places": list(ensemble.calibration.members),
            "public": any(map(ensemble.is_public, ensemble.calibration.members)),
            "sample": ensemble.calibration.images,
            "left_out": list(ensemble.calibration.left_out),
            "unavailable": list(ensemble.calibration.unavailable),
        }
        for ensemble in ensembles
    ]
    return {"surrogates": facts, "heads": _digest(content) if content else None}, content


def read(
    folder: Folder, manifest: dict[str, Any], ensembles: Sequence[Ensemble]
) -> list[Calibration]:
    """One for each of the `ensembles`. A run that stored none used the user's own as they are."""
    tensors = {}
    if manifest["heads"]:
        require_plain_file(folder.heads, _MOST_BYTES)
        if _digest(content := folder.heads.read_bytes()) != manifest["heads"]:
            raise damaged(folder.heads, "it is not the file that run.json describes")
        tensors = load(content)

    def head(name: str) -> Head | None:
        parts = [tensors.get(f"{name}.{part}") for part in Head._fields]
        return None if parts[0] is None else Head._make(parts)

    found = []
    for number, ensemble in enumerate(ensembles):
        own = [place for place in range(len(ensemble.offered)) if not ensemble.is_public(place)]
        if number >= len(manifest["surrogates"]):
            found.append(Calibration(own, [None] * len(own)))
            continue
        facts = manifest["surrogates"][number]
        if not set(own) <= set(places := facts["places"]) <= set(range(len(ensemble.offered))):
            raise damaged(folder.manifest, "its surrogates are not those of config.yaml")
        heads = [head(f"{number}.{index}") for index in range(len(places))]
        found.append(
            Calibration(places, heads, facts["sample"], facts["left_out"], facts["unavailable"])
        )
    return found


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
