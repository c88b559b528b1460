"""Picks the form of a model that suits a call. Other settings, or another region, may need a trace of their own."""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import partial

from emsde._graph.nodes import MAX_NODES
from emsde._messages import warn
from emsde._model.model import Model, as_model
from emsde._model.parameters import fingerprint, read_overrides, reject_unknown
from emsde._tracing.arguments import Arguments
from emsde._tracing.verification import RunRegion

# Tracing makes a node in about the time that a function of arrays takes for one call, or for this many coordinates.
_COORDINATES_PER_NODE = 2000
# A trace may take this share of the time of a run on arrays, and has at least this many nodes for each coordinate.
_SHARE_FOR_TRACING, _FEWEST_NODES = 0.25, 8
# With this many coordinates, arrays are as fast as a tape whose lanes are not all filled.
_WIDE, _FULL_BLOCK = 1024, 64
_MOST_VERIFIED_TRACES = 64


def model_for(
    model: Model, arguments: Arguments, region: RunRegion | None, paths: int = 1, steps: int | None = None
) -> Model:
    """`steps` is given if the call takes that many Euler steps, and needs no more than the values."""
    own = arguments.only(model.params)
    if model._arrays:
        _warn_if_outdated(model._arrays.outdated())
        if steps and not _repays_a_trace(model, paths, steps):
            return _on_arrays(model, own)
    chosen = _with_settings(model, own, region)
    coefficients = chosen._traced.coefficients
    if coefficients is None or _warn_if_outdated(coefficients.outdated()) or region is None:
        return chosen
    # The cache holds True in place of the model itself, so that the model is freed as soon as it is dropped.
    found = chosen._cache.get(
        ("verified", region.roughly), lambda: coefficients.hold_in(region, own) or chosen._traced_again(own, region)
    )
    return _with_settings(found, own, region) if isinstance(found, Model) else chosen


def with_overrides(model: object, params: object) -> tuple[Model, dict[str, float]]:
    """For a call with no paths: the model that suits the overrides, and the values of its graphs' parameters."""
    given = as_model(model)
    arguments, shared, _ = read_overrides(given.params, params, paths=None)
    reject_unknown(arguments.values, given.params)
    return model_for(given, arguments, None), shared


def _warn_if_outdated(outdated: list[tuple[str, str]]) -> bool:
    for name, role in outdated[:1]:
        warn(
            f"`{name}` has changed since {role} was read, and the model still uses the old value. Make a new Model, "
            "or let the function take it as an argument, and pass it in params",
            UserWarning,
        )
    return bool(outdated)


def _repays_a_trace(model: Model, paths: int, steps: int) -> bool:
    """This is decided by counts and not by a clock, so that a call always gives the same bits."""
    if model.dim >= _WIDE and paths < _FULL_BLOCK:
        return False
    affordable = _SHARE_FOR_TRACING * paths * steps * (1 + model.dim / _COORDINATES_PER_NODE)
    if affordable < _FEWEST_NODES * model.dim:
        return False
    nodes = min(4 ** int(math.log(affordable, 4)), MAX_NODES)
    return model._cache.get(("traced within", nodes), partial(model._is_traced_within, nodes))


def _on_arrays(model: Model, arguments: Arguments) -> Model:
    fixed = arguments.settings | arguments.integers | arguments.arrays | arguments.per_path
    return _variant(model, "on arrays", fixed, arguments, partial(model._on_arrays, arguments))


def _with_settings(model: Model, arguments: Arguments, region: RunRegion | None) -> Model:
    """A new trace may need further settings, so it serves a later call only if those are unchanged too."""
    settings = model._traced.settings
    if not any(_differs(model, arguments, name) for name in settings):
        return model
    variant = _variant(model, "settings", settings, arguments, partial(model._traced_again, arguments, region))
    return _with_settings(variant, arguments, region)


def _variant(model: Model, kind: str, names: Iterable[str], arguments: Arguments, make: Callable[[], Model]) -> Model:
    """It is kept for the values of the given parameters, unless one of them could change unnoticed."""
    changed = {
        name: ("varies", arguments.kind(name)) if name in arguments.per_path else fingerprint(arguments.values[name])
        for name in sorted(names)
        if _differs(model, arguments, name)
    }
    return make() if None in changed.values() else model._cache.get((kind, *changed.items()), make)


def _differs(model: Model, arguments: Arguments, name: str) -> bool:
    value, default = arguments.values[name], model.params[name]
    if name in arguments.per_path or name in model._origin.arguments.per_path:
        return (name in arguments.per_path) != (name in model._origin.arguments.per_path)
    return value is not default and (fingerprint(value) is None or fingerprint(value) != fingerprint(default))


def verified_traces(model: Model) -> set[Hashable]:
    """The traces of calls' own functions that need not be verified again."""
    verified = model._cache.get("verified traces", set[Hashable])
    if len(verified) > _MOST_VERIFIED_TRACES:
        verified.clear()
    return verified
