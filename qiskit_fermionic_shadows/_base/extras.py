"""Importing the optional dependencies."""

from __future__ import annotations

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module that comes with an extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, from the extra qiskit-fermionic-shadows[{extra}]. "
            f'In a clone of the project, type: pip install ".[{extra}]"'
        ) from error
