"""Checks of users' arguments, and warnings that point at users' code."""

import contextlib
import importlib
import operator
import os
import reprlib
import sys
import warnings
from types import FrameType, ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


def brief(value: object) -> str:
    return reprlib.repr(value)


def as_array(name: str, value: Any) -> NDArray[np.float64]:
    """Finite real numbers, as float64."""
    try:
        given = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged: {brief(value)}; give all its rows the same length") from None
    try:
        if given.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = given.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"{name} must hold real numbers, but is {brief(value)}") from None
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them")
    # The extremes show any NaN or infinity without a second array.
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        place = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise ValueError(
            f"{name} must be finite, but holds {array[place]}{f' at {place}' if place else ''}; replace it"
        )
    return array


def as_number(name: str, value: Any, *, positive: bool = False) -> float:
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    if positive and array <= 0:
        raise ValueError(f"{name} must be positive, but is {value}")
    return float(array)


def as_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """An integer; a whole float such as 1e6 will do."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    if isinstance(value, bool | np.bool_) or not (whole or hasattr(value, "__index__")) or np.ndim(value):
        raise TypeError(f"{name} must be an integer, but is {brief(value)}")
    count = int(value) if whole else operator.index(value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but is {count}")
    if most is not None and count > most:
        raise ValueError(f"{name} is {count:,}, beyond the limit of {most:,}; use a smaller value")
    return count


def as_points(name: str, value: Any, dim: int) -> tuple[NDArray[np.float64], bool]:
    """An (n, dim) array, and whether it was given as a single point."""
    array = as_array(name, value)
    if array.ndim > 2 or (array.shape or (1,))[-1] != dim:
        raise ValueError(f"{name} has shape {array.shape}; give one point of shape ({dim},), or many as (n, {dim})")
    return np.ascontiguousarray(array.reshape(-1, dim)), array.ndim < 2


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith((PACKAGE_FOLDER, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def optional_module(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(
            f"this needs {package}, from the extra emsde[{extra}]: run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of emsde'
        ) from error
