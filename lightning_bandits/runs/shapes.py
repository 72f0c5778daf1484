"""What each stored file must hold, so that nothing that reads a run meets a surprise."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

STATUSES = ("fooled", "survived", "misclassified", "error")


class Optional(NamedTuple):
    """A key that may be absent."""

    shape: Any


def fault_in(value: Any, shape: Any, name: str = "") -> str | None:
    """A shape is a dict of shapes, a list of one, None, a type, a test, or a tuple of choices."""
    if isinstance(shape, dict) and isinstance(value, dict):
        for key, inner in shape.items():
            optional, place = isinstance(inner, Optional), f"{name}.{key}" if name else key
            if key not in value and not optional:
                return f"{place} is missing"
            if key in value and (
                fault := fault_in(value[key], inner.shape if optional else inner, place)
            ):
                return fault
        return None
    if isinstance(shape, list) and isinstance(value, list):
        return next(filter(None, (fault_in(item, shape[0], name) for item in value)), None)
    if isinstance(shape, tuple):
        fits = any(fault_in(value, choice) is None for choice in shape)
    elif shape is None or isinstance(shape, dict | list):
        fits = value is shape
    else:
        fits = type(value) is shape if isinstance(shape, type) else shape(value)
    return None if fits else f"{name or 'its content'} has the wrong type or value"


def _one_of(*choices: str) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, str) and value in choices


def _whole(value: Any) -> bool:
    return type(value) is int and abs(value) < 2**63


def _number(value: Any) -> bool:
    return _whole(value) or (type(value) is float and math.isfinite(value))


def _point(value: Any) -> bool:
    return type(value) is list and len(value) == 2 and _whole(value[0]) and _number(value[1])


def _settings(**arguments: Any) -> dict[str, Any]:
    return {"class_path": str, "init_args": arguments}


_MAYBE_WHOLE, _MAYBE_NUMBER, _MAYBE_TEXT = (_whole, None), (_number, None), (str, None)

RECORD = {
    "id": str,
    "label": _MAYBE_WHOLE,
    "clean_prediction": _MAYBE_WHOLE,
    "status": _one_of(*STATUSES),
    "queries": _whole,
    "probe_queries": _whole,
    "final_prediction": _MAYBE_WHOLE,
    "distance": _MAYBE_NUMBER,
    "survives_png": (bool, None),
    "target": _MAYBE_WHOLE,
    "error": _MAYBE_TEXT,
    "clean_digest": Optional(_MAYBE_TEXT),
    "fooled_share": Optional(_MAYBE_NUMBER),
    "failed_queries": Optional(_whole),
    "doubts": Optional([str]),
}
CURVE = {"queries": _whole, "loss": [_point], "cosine": [_point]}
MANIFEST = {
    "white_box": bool,
    "victim": {
        "name": str,
        "fingerprint": _MAYBE_TEXT,
        "outputs": str,
        "randomised": bool,
        "class_names": ([str], None),
    },
    "inputs": Optional(
        {"files": dict, "surrogates": [{"weights": _MAYBE_TEXT, "answers": [_number]}]}
    ),
}
FINGERPRINT = {"images": [str], "answers": [[([_number], None)]]}
CONFIG = {
    "seed_everything": int,
    "examples": bool,
    "model": {
        "victim": _settings(),
        "method": _settings(),
        "threat": _settings(epsilon=_number),
        "defences": Optional(([_settings()], None)),
        "budget": lambda value: _whole(value) and value > 0,
        "count": _one_of("all", "probes"),
        "pixels": _one_of("float", "uint8"),
        "target": (_whole, None, _one_of("random", "least_likely", "file")),
    },
    "data": {key: Optional(_MAYBE_TEXT) for key in ("root", "labels", "meta", "numbering")}
    | {key: Optional(_MAYBE_TEXT) for key in ("factory", "image_key", "label_key", "survivors_of")}
    | {"class_names": Optional(([str], str, None)), "label_offset": Optional(_whole)}
    | {key: Optional(_MAYBE_WHOLE) for key in ("limit", "sample", "batch_size", "num_workers")}
    | {"offset": Optional(_whole)},
    "trainer": {"accelerator": str, "precision": str},
}
SUMMARY = {
    "format_version": _whole,
    "audit_passes": _whole,
    "retried_requests": _whole,
    "cautions": Optional([{"code": str, "text": str}]),
}
TALLY = {
    key: Optional(_number)
    for key in (
        "status", "images", "attacked", "fooled", "queries", "clean_passes", "audit_passes",
        "retries", "seconds", "in_flight",
    )
}  # fmt: skip
EVALUATION = {
    "format_version": _whole,
    "epsilon": _number,
    "by_epsilon": [{"epsilon": _number}],
    "white_box_asked": bool,
    "cautions": [{"code": str, "text": str}],
}
