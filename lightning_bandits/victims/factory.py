"""Victims that the user's own function builds."""

import difflib
import importlib
import pkgutil
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from lightning_bandits.core.unions import OutputIndex
from lightning_bandits.errors import InputError
from lightning_bandits.redaction import redacted
from lightning_bandits.victims.base import CPU, Classifier, Shape, brief, cause
from lightning_bandits.victims.undeclared import Undeclared
from lightning_bandits.victims.weights import fingerprint, seeded


@dataclass(frozen=True)
class Factory(Undeclared):
    """Whatever your function returns: a module, or any callable from image tensors to scores.

    Args:
        factory: `package.module.function` or `module:function`. The working directory is
            searched too.
        kwargs: Keyword arguments for the function. The run folder stores them, so have the
            function read any secret from an environment variable.
        output_index: The place, from 0, or the key of the scores, if the model returns several
            things. Default: `logits`, or else the first.
    """

    factory: str
    kwargs: dict[str, Any] | None = field(default=None, repr=False)
    output_index: OutputIndex = None

    def __post_init__(self) -> None:
        # YAML reads {key:value} as one long key, which an error would repeat.
        if any(re.search(r"[:=\s]", str(key)) for key in self.kwargs or ()):
            raise InputError(
                "--model.victim.kwargs must look like '{depth: 3}', with a space after each colon."
            )

    def imports(self) -> str:
        return self.factory

    def load(self, device: torch.device = CPU, shape: Shape | None = None) -> Classifier:
        preprocessing = self._preprocessing(shape)
        with seeded():
            model = self._build()
            classifier = Classifier(
                model,
                name=self.factory,
                preprocessing=preprocessing,
                fingerprint=fingerprint(model),
                output_index=self.output_index,
                **self._stated,
            )
        classifier.secrets, classifier.gradients_known = self.kwargs, False
        return classifier

    def _build(self) -> Callable[..., Any]:
        function = resolve_function(self.factory, "--model.victim.factory")
        try:
            model = function(**(self.kwargs or {}))
        except InputError as error:
            raise InputError(redacted(str(error), self.kwargs)) from cause(error, self.kwargs)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"Calling {self.factory} failed: {brief(error, self.kwargs)}\n"
                "--model.victim.factory names a function that returns the model; "
                "--model.victim.kwargs holds its arguments."
            ) from cause(error, self.kwargs)
        if not callable(model):
            raise InputError(
                f"{self.factory} returned a {type(model).__name__}. It must return a module, "
                "or another callable from images to scores."
            )
        return model


def search_working_directory() -> None:
    """A console script, unlike `python -m`, leaves the working directory off the import path.

    It stays there, since the user's code may import more when it is called.
    """
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()


def resolve_function(path: str, flag: str) -> Any:
    """Imports what `flag` names."""
    module, _, function = path.rpartition(":" if ":" in path else ".")
    if not all(part.isidentifier() for part in f"{module}.{function}".split(".")) or (
        module.endswith(".py") or function == "py"
    ):
        raise InputError(
            f"{flag} {path!r} is not a dotted path. For the function build in "
            "the file models/mine.py, write models.mine.build."
        )
    search_working_directory()
    try:
        if ":" not in path:
            try:
                # Given only dots, resolve_name would hide an ImportError inside the module.
                importlib.import_module(module)
            except ModuleNotFoundError as error:
                if error.name != module or "." not in module:  # else: module.Class.method
                    raise
        return pkgutil.resolve_name(path)
    except (Exception, SystemExit) as error:
        nearest = difflib.get_close_matches(function, dir(sys.modules.get(module)), n=1)
        hint = (
            f"Did you mean {module}.{nearest[0]}?"
            if nearest and isinstance(error, AttributeError)
            else "The module must be installed, or in the working directory."
        )
        raise InputError(f"Can't import {flag} {path}: {brief(error)}\n{hint}") from error
