"""Optional back ends."""

import importlib
from typing import Any

from lightning_bandits.errors import InputError


def import_extra(module: str, extra: str) -> Any:
    """Imports a back end, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This victim needs {module}, which can't be imported ({error}).\n"
            f'Install it by running this in the checkout: pip install ".[{extra}]"'
        ) from error
