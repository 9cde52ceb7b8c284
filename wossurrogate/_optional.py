"""Imports of the packages that come with an extra."""

from __future__ import annotations

from importlib import import_module
from typing import Any


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which command installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it with `pip install {package}`, or with the "
            f'extra wossurrogate[{extra}]: `pip install ".[{extra}]"` in a checkout.'
        ) from error


def matplotlib_module(name: str) -> Any:
    """A module of matplotlib, imported only when something is drawn."""
    return import_extra(f"matplotlib.{name}", "plot", "Plotting")
