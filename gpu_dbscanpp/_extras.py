"""Import what only an extra installs."""

from importlib import import_module
from typing import Any


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """The module, or an ImportError that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]} ({error}). Install the {extra} extra: "
            f'run pip install ".[{extra}]" in a clone of gpu-dbscanpp.'
        ) from error
