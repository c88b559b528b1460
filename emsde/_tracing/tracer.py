"""Turns a constant, a Python function or a compiled function into graph nodes.

A Python function is traced as it is written, or else in a namespace of stand-ins. Each trace is verified. If none
holds, the function is called back during the run.
"""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from itertools import count, product
from types import FunctionType, MethodType
from typing import NamedTuple

import numpy as np

from emsde._graph.equation import Guard, unless_guarded
from emsde._graph.functions import maximum, minimum
from emsde._graph.nodes import (
    TIME,
    ZERO,
    GraphTooLarge,
    Node,
    Nodes,
    bounded_growth,
    make,
    most_nodes,
    parameter,
    state,
)
from emsde._graph.traversal import walk
from emsde._interrupts import is_from_signal_handler
from emsde._messages import warn
from emsde._program.instructions import Callback
from emsde._tracing.arguments import Arguments
from emsde._tracing.array_functions import boxed
from emsde._tracing.branches import Explored, Failure, Field, Untraceable, explore, users_line
from emsde._tracing.callbacks import FOR_INFINITY, BlackBox
from emsde._tracing.compiled import CompiledCallback, describe_pointer
from emsde._tracing.fallback import known_shape, python_callback
from emsde._tracing.ownership import home_of, is_outside_libraries
from emsde._tracing.purity import UNREPEATABLE, Impure, Purity
from emsde._tracing.shapes import Role, ShapeError
from emsde._tracing.signatures import wanted_parameters
from emsde._tracing.symbolic_namespace import SymbolicNamespace, TraceMemo
from emsde._tracing.symbols import Scalar, to_floats, to_nodes, to_symbols
from emsde._tracing.trials import numbers_near, trial_samples
from emsde._tracing.verification import Mismatch, RunRegion, Verifier
from emsde._types import Array
from emsde._validation import as_array

# Only the first runs through a function's branches are watched for changes to outside state.
_WATCHED_RUNS, _MOST_ATTEMPTS = 32, 32


class Traced(NamedTuple):
    nodes: Nodes
    guards: tuple[Guard, ...] = ()
    # The parameters that the function takes, and those among them whose values are built into the graph.
    taken: frozenset[str] = frozenset()
    settings: frozenset[str] = frozenset()
    # `verify` checks the trace again in another run's region, with that run's parameters. It may raise Mismatch.
    verify: Callable[[RunRegion, Arguments], None] | None = None
    is_traced: bool = False
    fields: tuple[Field, ...] = ()

    @property
    def nodes_or_nan(self) -> Nodes:
        """Graphs that need no guards, because they are NaN where the function would raise."""
        if not self.guards:
            return self.nodes
        return np.array(unless_guarded(self.nodes.flat, self.guards)).reshape(self.nodes.shape)


def to_graph(
    source: object, role: Role, arguments: Arguments, region: RunRegion | None = None, calls_back: bool = False
) -> Traced:
    box = source if isinstance(source, BlackBox) else BlackBox(source)
    pointer = describe_pointer(box.function)
    if pointer is not None:
        shape = known_shape(box, role)
        callback = CompiledCallback(box.function, pointer, role.name, role.dim, math.prod(shape))
        return Traced(role.conform(call_nodes(callback, role.dim, [], shape)))
    if not callable(box.function):
        return Traced(role.conform(to_nodes(as_array(role.name, box.function))))
    arguments = arguments.only(wanted_parameters(box.function, role.name, arguments.values))
    if source is box:
        return _called_back(box, role, arguments, region, [])
    if calls_back:
        return _called_back(box, role, arguments, region, None)
    # Numba's functions keep their Python source.
    tracer = _Tracer(getattr(box.function, "py_func", box.function), role, arguments, region)
    with bounded_growth(most_nodes(role.dim)):
        if traced := tracer.first_that_holds():
            return traced
    traced = _called_back(box, role, arguments, region, tracer.obstacles)
    if not isinstance(tracer.obstacles[-1], GraphTooLarge):
        warn(
            f"{role.name} cannot be traced, so Python is called at every step, which is far slower: "
            f"{describe_obstacle(tracer.main_obstacle)}. To keep it as it is, with no warning, pass "
            "emsde.BlackBox(function).",
            category=UserWarning,
        )
    return traced


def _called_back(
    box: BlackBox, role: Role, arguments: Arguments, region: RunRegion | None, obstacles: list[Exception] | None
) -> Traced:
    callback, trials = python_callback(box, role, arguments, region, obstacles)
    nodes = role.conform(call_nodes(callback, role.dim, callback.parameter_names, callback.shape))

    def verify(run: RunRegion, present: Arguments) -> None:
        if python_callback(box, role, present.only(arguments.values), run, [])[0].shape != callback.shape:
            raise Mismatch("its shape was not known before")

    is_shape_a_guess = bool(trials.errors) and not trials.results and not role.has_one_shape and box.shape is None
    taken, settings = frozenset(arguments.values), frozenset(callback.settings)
    return Traced(nodes, (), taken, settings, verify if is_shape_a_guess else None)


def call_nodes(callback: Callback, dim: int, names: list[str], shape: tuple[int, ...]) -> Nodes:
    params = [minimum(maximum(parameter(name), -FOR_INFINITY), FOR_INFINITY) for name in names]
    call = make("call", (TIME, *state(dim), *params), callback)
    return np.array([make("item", (call,), k) for k in range(math.prod(shape))]).reshape(shape)


class _Tracer:
    def __init__(
        self, function: Callable[..., object], role: Role, arguments: Arguments, region: RunRegion | None
    ) -> None:
        self._function, self._role, self._arguments, self._region = function, role, arguments, region
        self._purity = Purity(function, role.name, {name: arguments.values[name] for name in arguments.settings})
        self._memo = TraceMemo()
        self._home = home_of(function, *arguments.values.values())
        # Whether stand-ins go into installed packages other than the function's own, and whether they have done so.
        self._enters_others, self._has_entered_another = True, False
        self.obstacles: list[Exception] = []

    @property
    def main_obstacle(self) -> Exception:
        """The obstacle to report. That is the last `Untraceable`, since later attempts get further."""
        return next((error for error in reversed(self.obstacles) if isinstance(error, Untraceable)), self.obstacles[0])

    def first_that_holds(self) -> Traced | None:
        traced = self._first_among(False, True)
        if traced is None and self._has_entered_another and not isinstance(self.obstacles[-1], GraphTooLarge):
            # That package may be a library after all, whose code needs its own namespace.
            self._enters_others = False
            return self._first_among(True)
        return traced

    def _owns(self, file: str) -> bool:
        is_entered = self._enters_others and is_outside_libraries(file) and not self._home(file)
        self._has_entered_another |= is_entered
        return is_entered or self._home(file)

    def _first_among(self, *uses_of_stand_ins: bool) -> Traced | None:
        for has_stand_ins, takes_number in product(uses_of_stand_ins, (False, True)):
            # With one dimension, the axis of x may be all that is in the way, so x is also tried as a number.
            if takes_number and (self._role.dim != 1 or isinstance(self.obstacles[-1], Untraceable)):
                continue
            if traced := self._with_fewest_settings(has_stand_ins, takes_number):
                return traced
            if isinstance(self.obstacles[-1], GraphTooLarge):
                return None
        return None

    def _with_fewest_settings(self, has_stand_ins: bool, takes_number: bool) -> Traced | None:
        """Retries while each failure shows a parameter that must be a setting, or a call that must be a callback."""
        arguments, settings = self._arguments, self._arguments.settings
        for _ in range(_MOST_ATTEMPTS):
            calls_in_time = len(self._memo.called_in_time)
            try:
                return self._attempt(has_stand_ins, takes_number, settings)
            except (ShapeError, Impure, MemoryError):
                raise
            except Exception as error:
                if is_from_signal_handler(error):
                    raise
                self.obstacles.append(error)
            needed = arguments.owners(getattr(self.obstacles[-1], "parameters", ()))
            # Stand-ins may yet cope with a float as a symbol, which then needs no new trace when it changes.
            more = (needed if has_stand_ins else needed & (arguments.integers | arguments.arrays)) - settings
            more = more & arguments.integers or more
            if isinstance(self.obstacles[-1], GraphTooLarge):
                return None
            if not more and len(self._memo.called_in_time) == calls_in_time:
                # The failure points to no parameter, so all the integers are tried as settings, and then the arrays.
                has_no_clue = has_stand_ins or isinstance(self.obstacles[-1], Mismatch)
                more = (arguments.integers - settings) or (arguments.arrays - settings)
                if not (more and has_no_clue):
                    return None
            settings |= more
        return None

    def _attempt(self, has_stand_ins: bool, takes_number: bool, settings: frozenset[str]) -> Traced:
        role, arguments, runs = self._role, self._arguments, count()
        symbols = {name: to_symbols(arguments.nodes(name)) for name in arguments.values if name not in settings}

        def run() -> Nodes | Failure:
            function, given = self._function, {name: arguments.values[name] for name in settings}
            if has_stand_ins:
                # Each run has its own namespace, because it may assign to the arrays there.
                namespace = SymbolicNamespace(self._memo, self._trial, self._owns)
                function = namespace.view(function)
                given = {name: namespace.view(value) for name, value in given.items()}
            given |= {name: symbol.copy() for name, symbol in symbols.items()}
            x = to_symbols(np.array(state(role.dim)))
            x.is_the_state = True
            try:
                value = function(Scalar(TIME), x[0] if takes_number else x, **given)
            finally:
                # Outside state is checked after each branch, since one branch may undo what another did.
                if not has_stand_ins and not self.obstacles and next(runs) < _WATCHED_RUNS:
                    self._purity.require_no_state()
            return _as_result(value, role)

        with self._purity.no_draws(), np.errstate(all="ignore"):
            first = explore(run, has_stand_ins, role.is_condition)
            record, verified = self._record(first), (self._region and self._region.verified) or set()
            second = first if record in verified else explore(run, has_stand_ins, role.is_condition)
        if first is None or second is None or first.nodes.tolist() != second.nodes.tolist():
            if has_stand_ins:
                raise Untraceable("it makes new functions in each call")
            raise Impure(role.name, UNREPEATABLE)
        verify = partial(self._verify, first, takes_number)
        if record not in verified:
            verify(self._region or RunRegion.unknown(role.dim), arguments)
            if record and self._region and self._region.verified is not None:
                self._region.verified.add(record)
        if first.averages and role.dim == 1:
            warn(
                f"{role.name} averages over the coordinates of x, and with dim=1 there is only one: a function sees "
                "one path, never the others. For paths that interact, make them the coordinates of one model",
                category=UserWarning,
            )
        guards = tuple(Guard(condition, f"{role.name} {reason}") for condition, reason in first.guards)
        return Traced(
            first.nodes,
            guards,
            frozenset(arguments.values),
            settings,
            verify,
            is_traced=True,
            fields=tuple(first.fields),
        )

    def _record(self, found: Explored | None) -> Hashable:
        """A key for a verified trace. It is equal when the same code gives the same graph in a similar region."""
        code = getattr(self._function, "__code__", None)
        if found and code and self._region:
            values = self._arguments.values.values()
            passed = [value.__code__ for value in values if isinstance(value, FunctionType | MethodType)]
            return code, *passed, *found.nodes.flat, *found.guards, self._region.roughly
        return None

    def _verify(self, found: Explored, takes_number: bool, region: RunRegion, arguments: Arguments) -> None:
        arguments, shape = arguments.only(self._arguments.values), found.nodes.shape

        def call(t: float, x: object) -> Array:
            value = self._function(t, x, **arguments.values)
            if value is None and self._role.is_condition:
                value = False
            return self._role.conform_numbers(to_floats(value), shape)

        guards = [guard.condition for guard in found.guards]
        nodes = list(found.nodes.flat)
        verifier = Verifier(call, self._role.name, nodes, guards, found.sums_of_flags, takes_number, len(walk(nodes)))
        with self._purity.no_draws():
            verifier.verify(region, arguments.numbers)

    @cached_property
    def _trial(self) -> dict[Node, Array]:
        times = [*trial_samples(self._role.dim, self._region)[:4, 0], *numbers_near(self._function)]
        numbers = self._arguments.numbers
        return {TIME: np.array(times), **{parameter(name): np.array(value) for name, value in numbers.items()}}


def _as_result(value: object, role: Role) -> Nodes | Failure:
    if value is None and role.is_condition:
        return role.conform(boxed(ZERO))
    return Failure("returns None there") if _holds_none(value) else role.conform(to_nodes(value))


def _holds_none(value: object) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(entry is None for entry in value.flat)
    return any(map(_holds_none, value)) if isinstance(value, list | tuple) else value is None


def trace_fully(function: Callable[..., object], role: Role, arguments: Arguments, region: RunRegion | None) -> Traced:
    """Traces a function for which a callback will not do. If that fails, the obstacle is raised."""
    tracer = _Tracer(function, role, arguments, region)
    with bounded_growth():
        traced = tracer.first_that_holds()
    if traced is None:
        raise tracer.main_obstacle
    return traced


def describe_obstacle(error: Exception) -> str:
    if isinstance(error, Untraceable):
        return str(error)
    line = users_line(list(traceback.walk_tb(error.__traceback__))[::-1])
    summary = str(error).partition("\n")[0]
    spelling = "NumPy's functions, such as np.where, np.interp and np.choose"
    return f"{line} raised {type(error).__name__} ({summary}) on symbols. Traceable: {spelling}"
