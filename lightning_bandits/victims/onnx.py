"""Victims in ONNX files, on ONNX Runtime."""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from lightning_bandits.errors import InputError
from lightning_bandits.parsing import parse_yaml
from lightning_bandits.victims.arrays import (
    ArrayModel,
    Layout,
    Signature,
    choose_outputs,
    joined,
    only_input,
)
from lightning_bandits.victims.base import LOADING_FOR, Classifier, brief
from lightning_bandits.victims.extras import import_extra
from lightning_bandits.victims.undeclared import Undeclared

log = logging.getLogger(__name__)

_CPU, _CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"
_DTYPES = {
    "tensor(float)": "float32",
    "tensor(double)": "float64",
    "tensor(float16)": "float16",
    "tensor(uint8)": "uint8",
}


@dataclass(frozen=True)
class Onnx(Undeclared):
    """An ONNX file, with a fixed or free batch size, and channels first or last.

    Args:
        path: The file.
        layout: Where the input's channels are, for where its shape can't tell.
        output_name: The output that holds the scores, if there are several.
        providers: ONNX Runtime's execution providers, best first. Default: the CPU.
    """

    path: str
    layout: Layout = "auto"
    output_name: str | None = None
    providers: list[str] | None = None

    def load(self) -> Classifier:
        path = Path(self.path).expanduser()
        session = self._open(path)
        inputs = session.get_inputs()
        name = only_input([node.name for node in inputs])
        # A model that declares no shape at all reports an empty one.
        dimensions = inputs[0].shape or [None] * 4
        dtype = _DTYPES.get(inputs[0].type, inputs[0].type)
        signature = Signature.read(dimensions, dtype, self.layout, self._stated_shape)
        signature.refuse_normalising_bytes(self.mean, self.std)
        outputs = choose_outputs(
            {node.name: _holds_floats(node.type) for node in session.get_outputs()},
            self.output_name,
        )
        size, names = _read_metadata(session.get_modelmeta().custom_metadata_map)
        sized = replace(self, size=size) if not (self.size or all(signature.shape[1:])) else self
        classifier = Classifier(
            ArrayModel(
                lambda pixels: joined(
                    [*map(_as_array, session.run(outputs, {name: pixels}))], self.classes
                ),
                signature,
                few_shapes=True,
            ),
            name=path.name,
            preprocessing=sized._preprocessing(signature.shape),
            class_names=names,
            differentiable=False,
            fingerprint=_fingerprint(path),
            **self._stated,
        )
        classifier.hidden_weights = sum(part.stat().st_size for part in _parts(path)) // 4
        return classifier

    def _open(self, path: Path) -> Any:
        runtime = import_extra("onnxruntime", "onnx")
        if not path.is_file():
            raise InputError(f"--model.victim.path: there is no file {path}.")
        providers = self.providers or [_CPU]
        available = runtime.get_available_providers()
        if absent := [provider for provider in providers if provider not in available]:
            raise InputError(
                f"--model.victim.providers: this ONNX Runtime has no {absent[0]}. "
                f"It has {', '.join(available)}."
            )
        options = runtime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        # Spinning threads would hold the cores while the attack takes its step.
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.log_severity_level = 4  # failures are raised, and need not be printed too
        device = LOADING_FOR.get()
        on_gpu = {"device_id": str(device.index or 0)}
        # TF32 would drown finite differences.
        known = {_CUDA: on_gpu | {"use_tf32": "0"}, "TensorrtExecutionProvider": on_gpu}
        settings = [known.get(provider, {}) for provider in providers]
        try:
            session = runtime.InferenceSession(str(path), options, providers, settings)
        except Exception as error:
            raise InputError(
                f"ONNX Runtime can't load {path}: {brief(error)}\n--model.victim.path needs a "
                "whole .onnx file, with its .data file beside it if the export wrote one."
            ) from error
        if session.get_providers()[0] == _CPU != providers[0]:
            log.warning(
                "ONNX Runtime can't start %s, so the victim runs on the CPU. Check that its CUDA "
                "and cuDNN libraries are installed.",
                providers[0],
            )
        elif not self.providers and device.type == "cuda":
            log.warning(
                "ONNX Runtime runs the victim on the CPU. For the GPU, install onnxruntime-gpu and "
                "add --model.victim.providers '[%s]'.",
                _CUDA,
            )
        return session


def _holds_floats(kind: str) -> bool:
    return _DTYPES.get(kind, "").startswith("float") or kind.startswith("seq(map(")


def _as_array(output: Any) -> np.ndarray:
    """A ZipMap, which scikit-learn's models end in, gives a dict for each image."""
    if not (isinstance(output, list) and output and isinstance(output[0], dict)):
        return np.asarray(output)
    return np.array([[row[key] for key in sorted(row)] for row in output], np.float32)


def _read_metadata(metadata: Mapping[str, str]) -> tuple[int | list[int] | None, list[str] | None]:
    """The input's size and the classes' names, as Ultralytics stores them."""
    try:
        size, names = (parse_yaml(metadata.get(key, "")) for key in ("imgsz", "names"))
    except (ValueError, yaml.YAMLError):
        return None, None
    if isinstance(names, dict) and set(names) == set(range(len(names))):
        names = [names[index] for index in range(len(names))]
    sides = size if isinstance(size, list) and len(size) == 2 else [size]
    return (
        size if all(type(side) is int for side in sides) else None,
        [str(name) for name in names] if isinstance(names, list) and names else None,
    )


def _parts(path: Path) -> list[Path]:
    """With the weights that exporters put in a second file, under their usual names."""
    parts = (path.with_name(path.name + suffix) for suffix in ("", ".data", "_data"))
    return [part for part in parts if part.is_file()]


def _fingerprint(path: Path) -> str:
    digest = hashlib.sha256()
    for part in _parts(path):
        with part.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]
