"""Opens a stored run. Only JSON, plain YAML and safetensors are read; nothing is imported."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml
from torch import Tensor

from lightning_bandits.errors import InputError
from lightning_bandits.runs import records
from lightning_bandits.runs.curves import Curve
from lightning_bandits.runs.folder import FORMAT_VERSION, Folder, read_json
from lightning_bandits.runs.pictures import read_example
from lightning_bandits.runs.records import Record
from lightning_bandits.text import read_text


@dataclass(frozen=True)
class Run:
    path: Path
    config: dict[str, Any]  # config.yaml
    manifest: dict[str, Any]  # run.json
    records: list[Record]  # in id order
    summary: dict[str, Any] | None  # None until the run is complete

    @property
    def method(self) -> str:
        """The attack's name, as the paper has it."""
        method = self.config["model"]["method"]
        name = _kind(method)
        if name == "Bandits":
            priors = "+".join(map(_kind, method["init_args"]["priors"]))
            name += {"Time": "-T", "Time+Tiles": "-TD"}.get(priors, f"({priors})")
        return name + " (white-box)" * self.manifest["white_box"]

    @property
    def victim(self) -> str:
        return self.manifest["victim"]["name"]

    @property
    def threat(self) -> str:
        threat = self.config["model"]["threat"]
        return f"{_kind(threat)} {threat['init_args']['epsilon']:.4g}"

    @cached_property
    def examples(self) -> Mapping[str, Tensor]:
        """Each stored example [C, H, W] by its id, read when it is asked for."""
        fooled = [record["id"] for record in self.records if record["status"] == "fooled"]
        return _Examples(Folder(self.path), fooled if self.config["examples"] else [])

    def curve(self, id_: str) -> Curve:
        """An attacked image's `loss` and `cosine`, each a list of [query count, value]."""
        return read_json(Folder(self.path).curve(id_))


def load_run(path: str | os.PathLike[str]) -> Run:
    """The records, summary and examples of a run folder, complete or not.

    Raises:
        ValueError: If the folder holds no run, is damaged, or comes from a later release.
    """
    folder = Folder(Path(path))
    manifest, config = read_settings(folder)
    summary = read_json(folder.summary) if folder.summary.exists() else None
    return Run(folder.path, config, manifest, records.read_all(folder), summary)


def read_settings(folder: Folder) -> tuple[dict[str, Any], dict[str, Any]]:
    """The manifest and the config."""
    if not folder.manifest.is_file():
        raise InputError(
            f"{folder.path} is not a run folder: it has no {folder.manifest.name}. "
            "Give the folder that predict wrote."
        )
    manifest = read_json(folder.manifest)
    if manifest.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{folder.path} has format version {manifest.get('format_version')}, and this release "
            f"reads version {FORMAT_VERSION}. Upgrade lightning_bandits."
        )
    try:
        config = yaml.safe_load(read_text(folder.config))
        _ = manifest["white_box"], manifest["victim"]["fingerprint"], config["trainer"]["precision"]
        model = config["model"]
        _ = config["data"], config["examples"], config["seed_everything"], model["count"]
        _ = [model[part]["class_path"] for part in ("victim", "method", "threat")], model["budget"]
    except (yaml.YAMLError, KeyError, TypeError) as error:
        raise InputError(f"{folder.config} or run.json is damaged ({error}). Restore it.") from None
    return manifest, config


def _kind(spec: dict[str, Any]) -> str:
    return spec["class_path"].rpartition(".")[2]


class _Examples(Mapping[str, Tensor]):
    def __init__(self, folder: Folder, ids: list[str]) -> None:
        self._folder, self._ids = folder, dict.fromkeys(ids)

    def __getitem__(self, id_: str) -> Tensor:
        if id_ not in self._ids:
            raise KeyError(id_)
        return read_example(self._folder.example(id_))

    def __iter__(self) -> Iterator[str]:
        return iter(self._ids)

    def __len__(self) -> int:
        return len(self._ids)
