"""Reads the parameters of a model, and the overrides of a call."""

from collections.abc import Iterable

from emsde._types import Params
from emsde._validation import as_array, as_named, as_number


def read_defaults(params: object) -> dict[str, float]:
    defaults = {}
    for name, value in as_named("params", params).items():
        array = as_array(f"params[{name!r}]", value)
        if array.ndim:
            raise ValueError(
                f"params[{name!r}] must be one number, but has shape {array.shape}; "
                "values for each path go to simulate(params=...), and a function may use any array from outside"
            )
        defaults[name] = float(array)
    return defaults


def read_overrides(defaults: Params, params: object) -> dict[str, float]:
    """All the parameters, where each override must be one number."""
    overrides = as_named("params", params)
    reject_unknown(overrides, defaults)
    return {**defaults, **{name: as_number(f"params[{name!r}]", value) for name, value in overrides.items()}}


def reject_unknown(overrides: Iterable[str], known: Iterable[str]) -> None:
    known = sorted(known)
    for name in overrides:
        if name not in known:
            raise ValueError(
                f"params has the unknown parameter {name!r}; the model's are {known}; declare it in Model(params=...)"
            )
