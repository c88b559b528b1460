"""Traces an event's map, whose argument `rng` gives random marks.

The map is traced with two arrays of parameters, which hold standard normals and exponentials. `rng` makes its draws
from those in turn, and the event replaces them by random numbers.
"""

import math
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from emsde._graph.functions import minimum, total
from emsde._graph.nodes import ONE, ZERO, Node, Nodes, constant, parameter
from emsde._graph.traversal import bind
from emsde._tracing.arguments import Arguments, entry_names
from emsde._tracing.array_functions import ARRAY_FUNCTIONS, as_numbers
from emsde._tracing.branches import Untraceable
from emsde._tracing.callbacks import BlackBox
from emsde._tracing.laws import MOST_MARKS, Laws, demand
from emsde._tracing.literals import as_plain, symbols_in
from emsde._tracing.shapes import Role, ShapeError
from emsde._tracing.signatures import signature_of, wanted_parameters
from emsde._tracing.symbols import Integer, to_nodes, to_symbols
from emsde._tracing.tables import look_up, sorted_place
from emsde._tracing.tracer import Traced, trace_fully
from emsde._tracing.ufuncs import UFUNCS
from emsde._tracing.verification import RunRegion
from emsde._types import Array, Floats

NORMALS, EXPONENTIALS = "normal marks", "exponential marks"
MARKS = {kind: list(map(parameter, entry_names(kind, (MOST_MARKS,)))) for kind in (NORMALS, EXPONENTIALS)}

_Size = int | tuple[int, ...] | None
_whole = UFUNCS["trunc"]


class Marks:
    """The draws of `numpy.random.Generator` that a map can use, with the same arguments."""

    def __init__(self, normals: Array, exponentials: Array) -> None:
        self._laws = Laws(list(to_nodes(normals)), list(to_nodes(exponentials)))
        self._is_traced = normals.dtype == object

    def standard_normal(self, size: _Size = None) -> Floats:
        return self.normal(size=size)

    def normal(self, loc: Floats = 0.0, scale: Floats = 1.0, size: _Size = None) -> Floats:
        return self._given(_drawn(self._laws.normal, size, loc, scale))

    def lognormal(self, mean: Floats = 0.0, sigma: Floats = 1.0, size: _Size = None) -> Floats:
        return self._given(_drawn(self._laws.lognormal, size, mean, sigma))

    def exponential(self, scale: Floats = 1.0, size: _Size = None) -> Floats:
        return self._given(_drawn(self._laws.exponential, size, scale))

    def random(self, size: _Size = None) -> Floats:
        return self.uniform(size=size)

    def uniform(self, low: Floats = 0.0, high: Floats = 1.0, size: _Size = None) -> Floats:
        return self._given(_drawn(self._laws.uniform, size, low, high))

    def gamma(self, shape: Floats, scale: Floats = 1.0, size: _Size = None) -> Floats:
        return self._given(_drawn(self._laws.gamma, size, shape, scale))

    def beta(self, a: Floats, b: Floats, size: _Size = None) -> Floats:
        return self._given(_drawn(self._laws.beta, size, a, b))

    def pareto(self, a: Floats, size: _Size = None) -> Floats:
        return self._given(_drawn(self._laws.pareto, size, a))

    def weibull(self, a: Floats, size: _Size = None) -> Floats:
        return self._given(_drawn(self._laws.weibull, size, a))

    def standard_t(self, df: Floats, size: _Size = None) -> Floats:
        return self._given(_drawn(self._laws.standard_t, size, df))

    def poisson(self, lam: Floats = 1.0, size: _Size = None) -> Floats:
        return self._given(_drawn(self._laws.poisson, size, lam), int)

    def binomial(self, n: Floats, p: Floats, size: _Size = None) -> Floats:
        return self._given(_drawn(lambda n, p: self._laws.binomial(_whole(n), p), size, n, p), int)

    def integers(
        self, low: Floats, high: Floats = None, size: _Size = None, dtype: object = int, endpoint: bool = False
    ) -> Floats:
        ends = (0, low) if high is None else (low, high)
        return self._given(_drawn(lambda a, b: self._laws.integers(_whole(a), _whole(b) + endpoint), size, *ends), int)

    def choice(self, a: Floats, size: _Size = None, replace: bool = True, p: Floats = None) -> Floats:
        options = _entries(a)
        count = constant(len(options) if options.ndim else options.item())
        demand((count >= 1) & (_whole(count) >= count), "choice needs some options, or their whole number")
        if p is None and replace:
            places = _drawn(lambda: self._laws.integers(ZERO, count), size)
        else:
            chances = _chances(p, int(to_symbols(np.array(count))))
            places = self._by_chance(chances, size) if replace else self._without_replacing(chances, size)
        if not options.ndim:
            return self._given(places, int)
        chosen = np.stack([look_up(options, [place]) for place in places.flat])
        return self._given(
            chosen.reshape(places.shape + options.shape[1:]), int if options.dtype.kind in "iu" else float
        )

    def _by_chance(self, chances: Array | Nodes, size: _Size) -> Nodes:
        edges = np.cumsum(chances)[:-1]
        return _drawn(lambda: sorted_place(edges, self._laws.uniform(), "right"), size)

    def _without_replacing(self, chances: Array | Nodes, size: _Size) -> Nodes:
        """The options are taken in the order in which exponential clocks of those rates ring."""
        shape = np.broadcast_shapes(() if size is None else size)
        demand(total(chance > 0 for chance in chances) >= math.prod(shape), "choice has too few options for its size")
        order = ARRAY_FUNCTIONS[np.argsort](np.array([self._laws.exponential() / chance for chance in chances]))
        return order[: math.prod(shape)].reshape(shape)

    def _given(self, draws: Nodes, kind: type = float) -> Floats:
        """What the map gets: symbols while it is traced, and plain numbers while the trace is verified."""
        if not self._is_traced:
            numbers: Array = np.array([node.value for node in draws.flat]).astype(kind).reshape(draws.shape)
            return numbers if numbers.ndim else numbers[()]
        return Integer(draws.item()) if kind is int and not draws.ndim else to_symbols(draws)

    def __getattr__(self, name: str) -> NoReturn:
        known = ", ".join(sorted(method for method in vars(Marks) if not method.startswith("_")))
        raise (AttributeError if name.startswith("_") else ShapeError)(f"rng has no {name}; it has {known}")


def _drawn(law: Callable[..., Node], size: _Size, *arguments: Floats) -> Nodes:
    given = list(map(to_nodes, arguments))
    try:
        shape = np.broadcast_shapes(*[one.shape for one in given] if size is None else [size])
        columns = [np.broadcast_to(one, shape) for one in given]
    except ValueError:
        raise ShapeError(f"in rng, the shapes {[one.shape for one in given]} do not fit size={size}") from None
    return np.array([law(*[column[place] for column in columns]) for place in np.ndindex(shape)]).reshape(shape)


def _entries(value: Floats) -> Array | Nodes:
    """Data stay plain numbers, so that their length costs nothing to trace."""
    return as_numbers(to_nodes(value)) if symbols_in(value) else np.asarray(as_plain(value))


def _chances(p: Floats, count: int) -> Array | Nodes:
    chances = np.full(count, 1 / count) if p is None else _entries(p)
    demand(constant(chances.shape == (count,)), "choice needs one chance for each option")
    least = minimum(*chances) if chances.dtype == object else constant(chances.min())
    rounding = math.sqrt(np.finfo(np.float32 if chances.dtype == np.float32 else float).eps)
    are_sound = (least >= 0) & (abs(constant(chances.sum()) - 1) <= rounding)
    demand(are_sound, "the chances of choice must not be negative, and must sum to 1")
    return chances


def takes_marks(function: object) -> bool:
    function = function.function if isinstance(function, BlackBox) else function
    try:
        return callable(function) and "rng" in signature_of(function).parameters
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

    # Like values that differ between paths, marks must never be built into the trace as settings.
    values = {**own.values, "the map": function, NORMALS: trials, EXPONENTIALS: np.abs(trials)}
    try:
        traced = trace_fully(with_marks, role, Arguments(values, own.per_path | {NORMALS, EXPONENTIALS}), region)
    except Untraceable as obstacle:
        raise ValueError(f"{role.name} draws from rng, so it has to be traced, but {obstacle}") from obstacle
    shared = own.only(own.values.keys() - own.per_path).numbers
    for condition, reason in traced.guards:
        if bind([condition], shared)[0] is ONE:
            raise ValueError(f"with these parameters, {reason}")
    return traced._replace(taken=frozenset(own.values))
