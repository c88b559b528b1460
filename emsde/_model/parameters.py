"""Reads the parameters of a model, and the overrides of a call."""

import dataclasses
import numbers
from collections.abc import Collection, Hashable, Iterable, Mapping
from enum import Enum
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import numpy as np

from emsde._tracing.arguments import Arguments, entry_names, is_numeric
from emsde._types import Array
from emsde._validation import as_array, as_named


class CallParameters(NamedTuple):
    """What a call's functions get, and the values of the graphs' parameters: those shared, and those for each path."""

    arguments: Arguments
    shared: dict[str, float]
    varying: dict[str, Array]


def read_defaults(params: object) -> dict[str, object]:
    return {name: _as_value(name, value) for name, value in by_name(params).items()}


def read_overrides(defaults: Mapping[str, object], params: object, paths: int | None) -> CallParameters:
    """`paths` is None where a parameter cannot have a value for each path."""
    values, per_path = dict(defaults), set()
    varying: dict[str, Array] = {}
    for name, given in by_name(params).items():
        # Only its length can tell that a parameter with no default has a value for each path.
        default = defaults[name] if name in defaults else 0.0 if _has_length(given, paths) else None
        if not is_numeric(default):
            values[name] = _as_value(name, given)
            continue
        value, shape = _as_numbers(name, given), np.asarray(default).shape
        if value.shape == (paths, *shape):
            per_path.add(name)
            varying |= zip(entry_names(name, shape), value.astype(float).reshape(len(value), -1).T, strict=True)
            value = value[0]
        elif value.shape != shape:
            each = "" if paths is None else f", or one value for each path, shape {(paths, *shape)}"
            alone = f"have shape {shape}" if shape else "be a number"
            raise ValueError(f"params[{name!r}] has shape {value.shape}; it must {alone}{each}")
        values[name] = _like(default, value)
    arguments = Arguments(values, frozenset(per_path))
    shared = {name: number for name, number in arguments.numbers.items() if name not in varying}
    return CallParameters(arguments, shared, varying)


def rows_of_overrides(defaults: Mapping[str, Any], params: object) -> list[int]:
    """The lengths of the overrides that have one more axis than their defaults."""
    given = {name: value for name, value in by_name(params).items() if is_numeric(defaults.get(name))}
    shapes = {name: _as_numbers(name, value).shape for name, value in given.items()}
    return [shape[0] for name, shape in shapes.items() if shape and shape[1:] == np.shape(defaults[name])]


def reject_unknown(overrides: Iterable[str], known: Iterable[str]) -> None:
    known = sorted(known)
    for name in overrides:
        if name not in known:
            raise ValueError(
                f"params has the unknown parameter {name!r}; the model's are {known}; declare it in Model(params=...)"
            )


def fingerprint(value: object) -> Hashable:
    """Equal for equal values. It is None for an object that may change while it keeps its identity."""
    if isinstance(value, np.ndarray) and is_numeric(value):
        return value.shape, value.dtype, value.tobytes()
    return (type(value).__name__, value) if value is None or isinstance(value, int | float | str | Enum) else None


def by_name(params: object, argument: str = "params") -> Mapping[str, object]:
    if dataclasses.is_dataclass(params) and not isinstance(params, type):
        params = {entry.name: getattr(params, entry.name) for entry in dataclasses.fields(params)}
    elif isinstance(params, tuple) and hasattr(params, "_asdict"):
        params = params._asdict()
    elif isinstance(params, SimpleNamespace):
        params = vars(params)
    elif hasattr(params, "items") and not isinstance(params, Mapping):
        params = dict(params.items())
    return as_named(argument, params)


def _has_length(value: object, paths: int | None) -> bool:
    """Whether it is a flat sequence of that many numbers."""
    is_flat = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
    return (
        is_flat
        and len(entries := cast(Collection[object], value)) == paths
        and isinstance(next(iter(entries)), numbers.Real | np.bool_)
    )


def _as_value(name: str, value: Any) -> object:
    """A number, an array of its own, or a setting as it is. Labelled arrays keep their labels."""
    is_labelled = hasattr(value, "to_numpy") or hasattr(value, "_fields")
    if isinstance(value, Enum) or (is_labelled and np.ndim(value)):
        return value
    if isinstance(value, list | tuple | range):
        if not value or not all(isinstance(entry, numbers.Number) for entry in np.array(value, object).flat):
            return value
    elif not (isinstance(value, numbers.Number) or hasattr(value, "__array__")) or np.asarray(value).dtype.kind in "US":
        return value
    array = _as_numbers(name, value)
    return array if array.ndim else array.item()


def _as_numbers(name: str, value: object) -> Array:
    """A copy that cannot be changed. Integers and booleans keep their type."""
    array = as_array(f"params[{name!r}]", value, may_be_infinite=True)
    given = np.asarray(value)
    copy = np.array(given if given.dtype.kind in "biu" else array)
    copy.flags.writeable = False
    return copy


def _like(default: object, value: Array) -> object:
    """A float stays a float, so that an override such as 2 is no reason to trace again."""
    if np.asarray(default).dtype == float:
        value = value.astype(float, copy=False)
    return value if value.ndim else value.item()
