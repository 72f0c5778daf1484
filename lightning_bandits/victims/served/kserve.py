"""Victims behind a server that speaks the Open Inference Protocol (KServe V2)."""

import hashlib
import json
import logging
import os
import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, urlsplit

import numpy as np
import torch

from lightning_bandits.core.settings import require_positive
from lightning_bandits.core.unions import Version
from lightning_bandits.errors import InputError, VictimError
from lightning_bandits.victims.arrays import ArrayModel, Layout, Signature, joined, only_input
from lightning_bandits.victims.base import CPU, SECRET, Classifier, Shape
from lightning_bandits.victims.served import protocol
from lightning_bandits.victims.served.connection import Connection, Refusal
from lightning_bandits.victims.undeclared import Undeclared

log = logging.getLogger(__name__)

_TOKEN_ENV = "KSERVE_TOKEN"
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError)


@dataclass(frozen=True)
class KServe(Undeclared):
    """A model that you serve over the Open Inference Protocol, as with Triton or MLServer.

    Args:
        url: The server's HTTP address, without `/v2`.
        name: The model's name on the server.
        version: The model's version. Default: the server's choice.
        token_env: The name of the environment variable that holds a bearer token.
        max_batch_size: The most images in a request. A lower limit of the server's wins.
        requests_per_second: The most that each process sends, retries included.
        timeout: Seconds to wait for the server before trying again.
        max_retries: How often one request is sent again before the run stops.
        binary: Whether tensors are sent as bytes. Default: if the server says that it can.
        layout: Where the input's channels are, for where its shape can't tell.
        input_name: The input's name, for a server whose metadata gives none.
        output_name: The output that holds the scores, if there are several.
        headers: More HTTP headers, such as `{Host: my.example}`. A run stores their names alone.
            A null value is read from the environment, as KSERVE_HEADER_HOST for Host.
    """

    url: str
    name: str
    version: Version = None
    token_env: str = field(default=_TOKEN_ENV, repr=False)  # a user may give the token itself
    max_batch_size: int = 8
    requests_per_second: float | None = None
    timeout: float = 60.0
    max_retries: int = 5
    binary: bool | None = None
    layout: Layout = "auto"
    input_name: str = "input"
    output_name: str | None = None
    headers: dict[str, str | None] | None = field(default=None, repr=False, metadata=SECRET)

    def __post_init__(self) -> None:
        # These messages never repeat the URL, which may hold a password.
        if any(mark in self.url for mark in "@?#"):
            raise InputError(
                "--model.victim.url may hold no user name, password or query, since it is stored "
                f"with the run. Put a bearer token in the environment variable {_TOKEN_ENV}."
            )
        try:
            parts = urlsplit(self.url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid or re.search(r"\s", self.url):
            raise InputError("--model.victim.url must look like http://HOST:PORT or https://HOST.")
        if "/v2/models" in parts.path:
            raise InputError(
                "--model.victim.url is the server's address, without /v2/models. "
                "The model's name goes in --model.victim.name."
            )
        for setting in ("max_batch_size", "requests_per_second", "timeout"):
            require_positive(**{f"--model.victim.{setting}": getattr(self, setting)})
        if self.max_retries < 0:
            raise InputError("--model.victim.max_retries must be 0 or more.")

    def load(self, device: torch.device = CPU, shape: Shape | None = None) -> Classifier:
        connection = Connection(
            self.url.rstrip("/").removesuffix("/v2"),
            token=self._token(),
            headers=dict(map(_header, (self.headers or {}).items())),
            timeout=self.timeout,
            max_retries=self.max_retries,
            requests_per_second=self.requests_per_second,
        )
        path = f"/v2/models/{quote(self.name, safe='')}"
        if self.version is not None:
            path += f"/versions/{quote(str(self.version), safe='')}"
        try:
            return self._connect(connection, path, shape)
        except InputError:
            raise
        except Refusal as refusal:
            hint = "Check --model.victim.url, --model.victim.name and --model.victim.version."
            if refusal.status in (401, 403):
                hint = f"Put a valid bearer token in the environment variable {self.token_env}."
            raise InputError(f"{refusal}.\n{hint}") from None
        except _MALFORMED:
            raise InputError(
                f"{connection.url}{path} gave no model metadata of the Open Inference Protocol. "
                "Check that --model.victim.url is the server's HTTP address."
            ) from None

    def _connect(self, connection: Connection, path: str, shape: Shape | None) -> Classifier:
        metadata = connection.send(path).json()
        if not metadata["name"]:
            raise ValueError("no name")
        inputs, outputs = metadata.get("inputs"), metadata.get("outputs")
        if not inputs:
            log.info("The server declares no input, so it gets FP32 named %r.", self.input_name)
            inputs = [{"name": self.input_name, "datatype": "FP32", "shape": [-1] * 4}]
        input_name = only_input([tensor["name"] for tensor in inputs])
        dtype = protocol.DTYPES.get(inputs[0]["datatype"], inputs[0]["datatype"])
        signature = Signature.of(self, inputs[0]["shape"], dtype, self.layout)
        named = [self.output_name] if self.output_name else []
        names = protocol.scores_outputs(outputs, self.output_name) if outputs else named

        extensions = _optional(connection, "/v2").get("extensions") or []
        binary = "binary_tensor_data" in extensions if self.binary is None else self.binary
        most = self.max_batch_size
        if "model_configuration" in extensions:  # Triton's metadata hides its batch limit
            most = min(most, _optional(connection, f"{path}/config").get("max_batch_size") or most)
        log.info(
            "Sending %s up to %d image(s) a request, as %s.",
            self.name,
            signature.batch or most,
            "binary tensors" if binary else "JSON",
        )
        endpoint = _Endpoint(connection, f"{path}/infer", input_name, names, binary, self.classes)
        declared = json.dumps([self.version or metadata.get("versions"), inputs, outputs])
        classifier = _Served(
            ArrayModel(endpoint, signature, most),
            name=self.name,
            preprocessing=self._preprocessing(shape, signature.shape),
            differentiable=False,
            fingerprint=hashlib.sha256(declared.encode()).hexdigest()[:16],
            **self._stated,
        )
        classifier.connection = connection
        return classifier

    def _token(self) -> str | None:
        token = os.environ.get(self.token_env, "").strip()
        if not token and self.token_env != _TOKEN_ENV:
            # Not repeated here, in case it is the token itself.
            raise InputError(
                "--model.victim.token_env must be the name of an environment variable that "
                "holds the token, and no such variable is set."
            )
        if not re.fullmatch(r"[!-~]*", token):
            raise InputError(
                f"The token in {self.token_env} holds a space or a character that is not ASCII. "
                "Give the token alone, without the word Bearer."
            )
        parts = urlsplit(self.url)
        if token and parts.scheme == "http" and parts.hostname not in ("localhost", "127.0.0.1"):
            log.warning("The token is sent unencrypted, since the URL is not https.")
        return token or None


class _Served(Classifier):
    connection: Connection
    hidden_weights = 2**30  # unknown; a large guess keeps batches small enough for a server
    # `max_batch_size` sets the limit. A failed batch may be an outage, so it proves no limit.
    may_take_single_images = False

    @property
    def retries(self) -> int:
        return self.connection.retries


@dataclass
class _Endpoint:
    """One inference request for each call."""

    connection: Connection
    path: str
    input_name: str
    output_names: list[str]  # those to ask for; with none, the server sends all
    binary: bool
    classes: int | None
    answered: bool = False
    version: str | None = None

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        request = protocol.encode_request(pixels, self.input_name, self.output_names, self.binary)
        try:
            response = self.connection.send(self.path, *request)
        except VictimError as error:
            raise self._explain(error, pixels) from None
        try:
            outputs, version = protocol.decode_response(
                response.content, response.headers, next(iter(self.output_names), None)
            )
        except _MALFORMED as error:
            if isinstance(error, InputError) and not self.answered:
                raise InputError(self.connection.printable(error)) from None
            raise VictimError(
                f"{self.connection.url} sent an answer that can't be read: "
                f"{self.connection.printable(f'{type(error).__name__}: {error}')}"
            ) from None
        if self.answered and version != self.version:
            change = self.connection.printable(f"from {self.version} to {version}")
            raise VictimError(
                f"The served model's version changed {change}. Pin it with --model.victim.version."
            )
        self.answered, self.version = True, version
        return joined(outputs, self.classes)

    def _explain(self, error: VictimError, pixels: np.ndarray) -> Exception:
        status = error.status if isinstance(error, Refusal) else None
        if status == 413 or (status == 400 and "batch" in str(error).lower()):
            return InputError(f"{error}.\nSend fewer images with --model.victim.max_batch_size.")
        if self.answered or status not in (None, 400, 422):
            return error
        # MLServer answers 500 when its model fails on an input, so any failure gets the hint.
        return (InputError if status else VictimError)(
            f"{error}.\nThis was the first input, of shape {list(pixels.shape)}. If the model "
            "takes another, set --model.victim.size, .channels, .layout or .input_name."
        )


def _header(header: tuple[str, str | None]) -> tuple[str, str]:
    name, value = header
    if not re.fullmatch(r"[\w-]+", name, re.ASCII):
        raise InputError("--model.victim.headers must look like '{Host: my.example}'.")
    variable = f"KSERVE_HEADER_{name.upper().replace('-', '_')}"
    if not (value := (value or os.environ.get(variable, "")).strip()):
        raise InputError(
            f"The header {name} has no value, since a run doesn't store it. Put it in the "
            f"environment variable {variable}."
        )
    if not re.fullmatch(r"[ -~]+", value):
        raise InputError(f"The value of the header {name} must be one line of ASCII.")
    return name, value


def _optional(connection: Connection, path: str) -> dict[str, Any]:
    """Metadata that a gateway may well hide."""
    try:
        return dict(connection.send(path).json())
    except (Refusal, ValueError, TypeError):
        return {}
