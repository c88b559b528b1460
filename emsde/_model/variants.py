"""Picks the dynamics that suit a call. Other settings, or another region, may need a trace of their own."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable
from contextlib import nullcontext, suppress
from functools import partial

from emsde._graph.nodes import MAX_NODES, GraphTooLarge, bounded_growth
from emsde._graph.traversal import is_opaque
from emsde._messages import warn
from emsde._model.arrays import ArrayDynamics, ArrayEquation
from emsde._model.dynamics import Dynamics, cached
from emsde._model.parameters import fingerprint
from emsde._tracing.arguments import Arguments
from emsde._tracing.verification import RunRegion

# Tracing makes a node in about the time that a function of arrays takes for one call, or for this many coordinates.
_COORDINATES_PER_NODE = 2000
# A trace may take this share of the time of a run on arrays, and has at least this many nodes for each coordinate.
_SHARE_FOR_TRACING, _FEWEST_NODES = 0.25, 8
# With this many coordinates, arrays are as fast as a tape whose lanes are not all filled.
_WIDE, _FULL_BLOCK = 1024, 64
_MOST_VERIFIED_TRACES = 64


class Variants:
    """A model's dynamics with its default settings and, for a large system, those that run on arrays."""

    def __init__(self, default: Dynamics, arrays: ArrayEquation | None = None) -> None:
        self.default, self.on_arrays = default, arrays and ArrayDynamics(default, default.arguments, arrays)
        # The parameters that the functions of some call have taken.
        self.ever_taken: set[str] = set()

    def __reduce__(self) -> tuple[object, ...]:
        return Variants, (self.default,)

    def suiting(
        self, arguments: Arguments, region: RunRegion | None = None, paths: int = 1, steps: int | None = None
    ) -> Dynamics:
        """`steps` is given if the call takes that many Euler steps, and needs no more than the values."""
        own = arguments.only(self.default.arguments.values)
        if self.on_arrays:
            arrays = self.on_arrays.arrays
            _warn_if_outdated([(name, role) for role, watch in arrays.watches.items() for name in watch.changed()])
            if steps and not _repays_a_trace(self.default, paths, steps):
                fixed = own.settings | own.integers | own.arrays | own.per_path
                return _variant(self.on_arrays, fixed, own, partial(ArrayDynamics, self.default, own, arrays))
        chosen = _with_settings(self.default, own, region)
        if _warn_if_outdated([entry for part in chosen.trace.parts for entry in part.outdated()]) or region is None:
            return chosen
        again = _traced_again_if_wrong(chosen, region.roughly, arguments=own, region=region)
        return chosen if again is None else _with_settings(again, own, region)


def verified_traces(dynamics: Dynamics) -> set[Hashable]:
    if len(dynamics.verified) > _MOST_VERIFIED_TRACES:
        dynamics.verified.clear()
    return dynamics.verified


def _warn_if_outdated(outdated: list[tuple[str, str]]) -> bool:
    if outdated:
        name, role = outdated[0]
        warn(
            f"`{name}` has changed since {role} was read, and the model still uses the old value. Make a new Model, "
            "or let the function take it as an argument, and pass it in params",
            category=UserWarning,
        )
    return bool(outdated)


def _repays_a_trace(dynamics: Dynamics, paths: int, steps: int) -> bool:
    """Counts decide this and not a clock, so that a call always gives the same bits."""
    if dynamics.dim >= _WIDE and paths < _FULL_BLOCK:
        return False
    affordable = _SHARE_FOR_TRACING * paths * steps * (1 + dynamics.dim / _COORDINATES_PER_NODE)
    if affordable < _FEWEST_NODES * dynamics.dim:
        return False
    return _is_traced_within(dynamics, min(4 ** int(math.log(affordable, 4)), MAX_NODES))


@cached
def _is_traced_within(dynamics: Dynamics, nodes: int) -> bool:
    with suppress(GraphTooLarge), bounded_growth(nodes), warnings.catch_warnings(action="ignore"):
        trace = dynamics.traced(dynamics.arguments)
        if not is_opaque(trace.equation.coefficients):
            dynamics.keep(trace)
            return True
    return False


def _traced_again(dynamics: Dynamics, arguments: Arguments, region: RunRegion | None) -> Dynamics:
    # If a function is called back already, the user has been told.
    with warnings.catch_warnings(action="ignore") if is_opaque(dynamics.equation.coefficients) else nullcontext():
        return Dynamics(dynamics.definition, arguments, dynamics.given_surfaces, dynamics.traced(arguments, region))


@cached
def _traced_again_if_wrong(
    dynamics: Dynamics, rough_region: Hashable, *, arguments: Arguments, region: RunRegion
) -> Dynamics | None:
    return None if dynamics.trace.holds_in(region, arguments) else _traced_again(dynamics, arguments, region)


def _with_settings(dynamics: Dynamics, arguments: Arguments, region: RunRegion | None) -> Dynamics:
    """A new trace may need further settings, so it serves a later call only if those are unchanged too."""
    settings = dynamics.trace.settings
    if not any(_differs(dynamics, arguments, name) for name in settings):
        return dynamics
    variant = _variant(dynamics, settings, arguments, partial(_traced_again, dynamics, arguments, region))
    return _with_settings(variant, arguments, region)


def _variant(dynamics: Dynamics, names: Iterable[str], arguments: Arguments, make: Callable[[], Dynamics]) -> Dynamics:
    """The variant is kept for the values of the named parameters, unless one of them could change unnoticed."""
    changed = {
        name: ("varies", arguments.kind(name)) if name in arguments.per_path else fingerprint(arguments.values[name])
        for name in sorted(names)
        if _differs(dynamics, arguments, name)
    }
    return make() if None in changed.values() else _kept_variant(dynamics, changed, make=make)


@cached
def _kept_variant(dynamics: Dynamics, changed: object, *, make: Callable[[], Dynamics]) -> Dynamics:
    return make()


def _differs(dynamics: Dynamics, arguments: Arguments, name: str) -> bool:
    value, default = arguments.values[name], dynamics.arguments.values[name]
    if name in arguments.per_path or name in dynamics.arguments.per_path:
        return (name in arguments.per_path) != (name in dynamics.arguments.per_path)
    return value is not default and (fingerprint(value) is None or fingerprint(value) != fingerprint(default))
