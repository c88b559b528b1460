"""Imports of the optional packages, which are put off until a call needs one."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def optional_module(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(
            f"this needs {package}, from the extra emsde[{extra}]: run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of emsde'
        ) from error


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = optional_module("matplotlib.pyplot", "plot").subplots(layout="constrained")
    return ax
