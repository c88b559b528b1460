"""Turns what users pass into numbers and arrays, or says what is wrong with it."""

import math
import operator
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from emsde._messages import brief
from emsde._types import Array


def as_array(name: str, value: object, may_be_infinite: bool = False) -> Array:
    """Real numbers, as float64."""
    if type(value) in (int, float) and abs(cast(float, value)) < 1e300:
        return np.array(value, float)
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
    # The extremes show any NaN or infinity, and finding them needs no second array.
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        wrong = np.argwhere(np.isnan(array) if may_be_infinite else ~np.isfinite(array))
        if len(wrong):
            place = tuple(wrong[0].tolist())
            kind = "finite or infinite" if may_be_infinite else "finite"
            where = f" at {place}" if place else ""
            raise ValueError(f"{name} must be {kind}, but holds {array[place]}{where}; replace it")
    return array


def as_number(name: str, value: object, *, positive: bool = False) -> float:
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    if positive and array <= 0:
        raise ValueError(f"{name} must be positive, but is {value}")
    return float(array)


def as_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """An integer within the bounds. A float is accepted if it is whole up to rounding, as 1e6 and 0.7 / 0.001 are."""
    if type(value) is int:
        count = value
    elif isinstance(value, float | np.floating) and _is_nearly_whole(float(value)):
        count = round(float(value))
    elif isinstance(value, bool | np.bool_) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be an integer, but is {brief(value)}")
    else:
        count = operator.index(value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but is {count}")
    if most is not None and count > most:
        raise ValueError(f"{name} is {count:,}, beyond the limit of {most:,}; use a smaller value")
    return count


def _is_nearly_whole(value: float) -> bool:
    return math.isfinite(value) and abs(value - round(value)) <= min(1e-9 * abs(value), 1e-3)


def as_points(name: str, value: object, dim: int) -> tuple[Array, bool]:
    """An (n, dim) array, and whether it was given as a single point."""
    array = as_array(name, value)
    if array.ndim > 2 or np.atleast_1d(array).shape[-1] != dim:
        raise ValueError(f"{name} has shape {array.shape}; give one point of shape ({dim},), or many as (n, {dim})")
    return np.ascontiguousarray(array.reshape(-1, dim)), array.ndim < 2


def as_named(name: str, value: object) -> Mapping[str, object]:
    """A mapping whose keys are strings. None stands for an empty one."""
    if value is None:
        return {}
    if not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
        raise TypeError(f"{name} must be a dict with names as keys, but is {brief(value)}")
    return value
