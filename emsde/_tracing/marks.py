"""Traces an event's map, whose argument `rng` gives random marks.

The map is traced with two arrays of parameters, which hold standard normals and exponentials. `rng` hands those out in
turn, and the event replaces them by draws.
"""

import inspect
import math
import numbers
from collections import Counter
from collections.abc import Callable
from itertools import accumulate
from typing import NoReturn, cast

import numpy as np

from emsde._graph.nodes import parameter
from emsde._messages import brief
from emsde._tracing.arguments import Arguments, entry_names
from emsde._tracing.branches import Untraceable
from emsde._tracing.callbacks import BlackBox
from emsde._tracing.literals import symbols_in
from emsde._tracing.shapes import Role, ShapeError
from emsde._tracing.signatures import wanted_parameters
from emsde._tracing.tracer import Traced, trace_fully
from emsde._tracing.verification import RunRegion
from emsde._types import Array, Floats

MOST_MARKS = 64
NORMALS, EXPONENTIALS = "normal marks", "exponential marks"
MARKS = {kind: list(map(parameter, entry_names(kind, (MOST_MARKS,)))) for kind in (NORMALS, EXPONENTIALS)}

_Size = int | tuple[int, ...] | None


class Marks:
    """The draws of `numpy.random.Generator` that a map can use, with the same arguments."""

    def __init__(self, normals: Array, exponentials: Array) -> None:
        self._supply, self._used = {NORMALS: normals, EXPONENTIALS: exponentials}, Counter[str]()

    def _take(self, kind: str, size: _Size, *parameters: Floats) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else np.broadcast_shapes(size)
        first = self._used[kind]
        self._used[kind] += math.prod(shape)
        if self._used[kind] > MOST_MARKS:
            raise ShapeError(f"an event's map draws over {MOST_MARKS} numbers of one kind, which is the limit")
        return self._supply[kind][first : self._used[kind]].reshape(shape) if shape else self._supply[kind][first]

    def standard_normal(self, size: _Size = None) -> Array:
        return self._take(NORMALS, size)

    def normal(self, loc: Floats = 0.0, scale: Floats = 1.0, size: _Size = None) -> Array:
        return self._take(NORMALS, size, loc, scale) * scale + loc

    def lognormal(self, mean: Floats = 0.0, sigma: Floats = 1.0, size: _Size = None) -> Array:
        return np.exp(self.normal(mean, sigma, size))

    def exponential(self, scale: Floats = 1.0, size: _Size = None) -> Array:
        return self._take(EXPONENTIALS, size, scale) * scale

    def random(self, size: _Size = None) -> Array:
        return self.uniform(size=size)

    def uniform(self, low: Floats = 0.0, high: Floats = 1.0, size: _Size = None) -> Array:
        share = 1 - np.exp(-self._take(EXPONENTIALS, size, low, high))
        return share * high + (1 - share) * low

    def choice(self, a: Floats, size: _Size = None, replace: bool = True, p: Floats = None) -> Array:
        options = range(a) if isinstance(a, numbers.Integral) else a
        chances = [1 / len(options)] * len(options) if p is None else list(p)
        if len(chances) != len(options) or (size is not None and (not replace or np.ndim(options[0]))):
            raise ShapeError(
                "rng.choice needs a chance for each option; with a size, it needs numbers and replace=True"
            )
        if not symbols_in(chances) and not (min(chances) >= 0 and abs(sum(chances) - 1) < 1e-8):
            raise ShapeError(f"the chances in rng.choice must not be negative, and must sum to 1, but are {brief(p)}")
        share, chosen = self.random(size), options[0]
        for k, below in enumerate(accumulate(chances[:-1]), 1):
            chosen = np.where(share >= below, options[k], chosen)
        return cast(Array, chosen)

    def __getattr__(self, name: str) -> NoReturn:
        known = "normal, standard_normal, lognormal, exponential, uniform, random and choice"
        raise (AttributeError if name.startswith("_") else ShapeError)(f"rng has no {name}; it has {known}")


def takes_marks(function: object) -> bool:
    function = function.function if isinstance(function, BlackBox) else function
    try:
        return callable(function) and "rng" in inspect.signature(function).parameters
    except ValueError:
        return False


def trace_with_marks(function: Callable[..., object], role: Role, arguments: Arguments, region: RunRegion) -> Traced:
    if isinstance(function, BlackBox):
        raise ValueError(f"{role.name} draws from rng, so it has to be traced; pass the function, not a BlackBox")
    wanted = wanted_parameters(function, role.name, [*arguments.values, "rng"])
    own = arguments.only(name for name in wanted if name != "rng")
    trials = 0.1 + np.sin(np.arange(MOST_MARKS) + 1.0)

    def with_marks(t: object, x: object, /, **given: Floats) -> object:
        return given.pop("the map")(t, x, rng=Marks(given.pop(NORMALS), given.pop(EXPONENTIALS)), **given)

    values = {**own.values, "the map": function, NORMALS: trials, EXPONENTIALS: np.abs(trials)}
    try:
        traced = trace_fully(with_marks, role, own._replace(values=values), region)
    except Untraceable as obstacle:
        raise ValueError(f"{role.name} draws from rng, so it has to be traced, but {obstacle}") from obstacle
    if {NORMALS, EXPONENTIALS} & traced.settings:
        raise ValueError(f"{role.name} needs a draw from rng as a plain number; use NumPy's functions on it")
    return traced._replace(taken=frozenset(own.values))
