"""The REST messages of the Open Inference Protocol, with its binary tensor extension."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from lightning_bandits.errors import InputError
from lightning_bandits.parsing import parse_json
from lightning_bandits.victims.arrays import choose_output

DTYPES = {
    **{f"FP{bits}": f"float{bits}" for bits in (16, 32, 64)},
    **{f"INT{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"UINT{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
}
_DATATYPES = {dtype: datatype for datatype, dtype in DTYPES.items()}
_JSON_LENGTH = "Inference-Header-Content-Length"


def encode_request(
    pixels: np.ndarray, input_name: str, output_name: str | None, binary: bool
) -> tuple[bytes, dict[str, str]]:
    """The body and headers of an inference request. Both forms carry every bit of the pixels."""
    datatype = _DATATYPES[pixels.dtype.name]
    tensor: dict[str, Any] = {"name": input_name, "shape": pixels.shape, "datatype": datatype}
    request: dict[str, Any] = {"inputs": [tensor]}
    if output_name:
        request["outputs"] = [{"name": output_name}]
    if not binary:
        tensor["data"] = None
        body = json.dumps(request).replace('"data": null', f'"data": {_numbers(pixels)}').encode()
        return body, {"Content-Type": "application/json"}
    raw = pixels.astype(pixels.dtype.newbyteorder("<"), copy=False).tobytes()
    tensor["parameters"] = {"binary_data_size": len(raw)}
    request["parameters"] = {"binary_data_output": True}
    for output in request.get("outputs", []):
        output["parameters"] = {"binary_data": True}
    head = json.dumps(request).encode()
    return head + raw, {"Content-Type": "application/octet-stream", _JSON_LENGTH: str(len(head))}


def decode_response(
    body: bytes, headers: Mapping[str, str], output_name: str | None
) -> tuple[np.ndarray, str | None]:
    """The scores, and the version of the model that gave them."""
    offset = int(headers.get(_JSON_LENGTH, len(body)))
    response = parse_json(body[:offset])
    if not response["outputs"]:
        raise ValueError("no outputs")
    wanted = scores_output(response["outputs"], output_name)
    for output in response["outputs"]:
        size = (output.get("parameters") or {}).get("binary_data_size")
        if output["name"] == wanted:
            break
        offset += size or 0
    dtype = np.dtype(DTYPES[output["datatype"]])
    if size is None:
        scores = np.array(output["data"], dtype)  # null, which stands for NaN, becomes NaN
    else:
        scores = np.frombuffer(body[offset : offset + size], dtype.newbyteorder("<")).astype(dtype)
    return scores.reshape(output["shape"]), response.get("model_version")


def scores_output(outputs: list[dict[str, Any]], wanted: str | None) -> str:
    """The name of the output with the scores, among those of metadata or of a response."""
    datatypes = {output["name"]: output["datatype"] for output in outputs}
    name = choose_output({name: kind.startswith("FP") for name, kind in datatypes.items()}, wanted)
    if datatypes[name] not in DTYPES:
        raise InputError(
            f"The model's output {name} is of type {datatypes[name]}. These attacks need scores: "
            "a number for each class."
        )
    return name


def _numbers(pixels: np.ndarray) -> str:
    """A JSON list. Nine digits pin a float32, in a third of the time that json.dumps takes."""
    number = "%.17g" if pixels.dtype == np.float64 else "%.9g"
    return f"[{','.join([number] * pixels.size)}]" % tuple(pixels.ravel().tolist())
