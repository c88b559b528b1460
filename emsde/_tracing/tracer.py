"""Turns a constant, a Python function or a compiled function into graph nodes."""

import inspect
import math
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from emsde._graph.nodes import TIME, GraphTooLarge, Node, bounded_growth, make, parameter, state
from emsde._tape.function import Array
from emsde._tracing.branches import Nodes, Untraceable, explore, users_line
from emsde._tracing.callbacks import BlackBox, PythonCallback, as_point
from emsde._tracing.compiled import CompiledCallback, describe_pointer
from emsde._tracing.purity import impurity, snapshot
from emsde._tracing.shapes import Role, ShapeError
from emsde._tracing.symbols import Scalar, to_nodes, to_symbols
from emsde._validation import as_array, brief, warn

# Functions raise these for states outside their domain, so one of them alone shows no bug.
_DOMAIN_ERRORS = (ValueError, ArithmeticError, AssertionError)
_PROBE_CENTRES = (0.5, 0.1, 1.5, -0.5, 0.3, 3.0, -2.0, 0.8, 20.0, -0.1, 100.0, 1.1)


@bounded_growth()
def to_graph(source: Any, role: Role, dim: int, params: Mapping[str, float]) -> Nodes:
    box = source if isinstance(source, BlackBox) else BlackBox(source)
    pointer = describe_pointer(box.function)
    if pointer is not None:
        shape = _known_shape(box, role)
        return role.conform(
            _call(CompiledCallback(box.function, pointer, role.name, dim, math.prod(shape)), dim, [], shape)
        )
    if not callable(box.function):
        return role.conform(to_nodes(as_array(role.name, box.function)))
    values = {name: params[name] for name in wanted_parameters(box.function, role.name, params)}
    if source is box:
        return _call_back(box, role, dim, _Probes(box.function, dim, values))
    try:
        return trace(lambda t, x: source(t, x, **{name: Scalar(parameter(name)) for name in values}), source, role, dim)
    except (ShapeError, _Impure, GraphTooLarge, MemoryError):
        raise
    except Exception as error:
        obstacle = error
    probes = _Probes(source, dim, values)
    probes.raise_own_bug(obstacle)
    probes.require_pure(role)
    nodes = _call_back(box, role, dim, probes)
    warn(
        f"{role.name} cannot be traced, so Python is called at every step, which is far slower: "
        f"{describe_obstacle(obstacle)}. To keep it as it is, with no warning, pass emsde.BlackBox(function).",
        UserWarning,
    )
    return nodes


class _Impure(ValueError):
    def __init__(self, role: Role, habit: str) -> None:
        super().__init__(
            f"{role.name} {habit}, but must depend only on its arguments: tracing would freeze one call's values. "
            "Put noise in the diffusion, memory in a further coordinate and per-path draws in params; "
            "or pass emsde.BlackBox(function, batched=False) to have it called for every path and step."
        )


_UNREPEATABLE = "gives different results for the same arguments, so it draws random numbers or keeps state"


@bounded_growth()
def trace(call: Callable[[Any, Any], Any], function: Any, role: Role, dim: int) -> Nodes:
    """Traces `call(t, x)` twice, to see that `function`, which it calls, does the same each time."""

    def run() -> Nodes:
        value = call(Scalar(TIME), to_symbols(np.array(state(dim))))
        if value is None:
            raise ShapeError(f"{role.name} returns None; every branch needs a `return`")
        return role.conform(to_nodes(value))

    with np.errstate(all="ignore"):
        first = explore(run)
        before = snapshot(function)
        second = explore(run)
    habit = impurity(before, snapshot(function))
    if habit or first is None or second is None or first.tolist() != second.tolist():
        raise _Impure(role, habit or _UNREPEATABLE)
    return first


def describe_obstacle(error: Exception) -> str:
    if isinstance(error, Untraceable):
        return str(error)
    line = users_line(list(traceback.walk_tb(error.__traceback__))[::-1])
    summary = str(error).partition("\n")[0]
    spelling = "NumPy's functions, such as np.where, np.interp and np.choose"
    return f"{line} raised {type(error).__name__} ({summary}) on symbols. Traceable: {spelling}"


def wanted_parameters(function: Callable[..., Any], role: str, params: Mapping[str, Any]) -> list[str]:
    try:
        signature = inspect.signature(function)
        bound = signature.bind_partial("t", "x").arguments
        if isinstance(function, np.ufunc):
            raise TypeError
    except ValueError:  # compiled code that does not say
        return []
    except TypeError:
        raise TypeError(
            f"{role} must take the time and the state, as in `lambda t, x: ...`, but is {brief(function)}"
        ) from None
    names = []
    for name, argument in signature.parameters.items():
        if argument.kind is argument.VAR_KEYWORD:
            return sorted(params)
        if name in bound or argument.kind is argument.VAR_POSITIONAL:
            continue
        if name in params:
            names.append(name)
        elif argument.default is argument.empty:
            raise ValueError(
                f"{role} takes the argument {name!r}, which is not among the parameters {sorted(params)}; "
                f"add it, as in params={{{name!r}: 1.0}}"
            )
    return names


class _Probes:
    """The function's values, or its exceptions, at a few plain points."""

    def __init__(self, function: Callable[..., Any], dim: int, values: dict[str, float]) -> None:
        self.function, self.dim, self.values = function, dim, values
        self.points: list[Array] = []
        self.results: list[Nodes] = []
        self.errors: list[Exception] = []
        for k, centre in enumerate(_PROBE_CENTRES):
            point = np.array([k % 4 / 8, *centre * (1 + 0.3 * np.sin(k + 2.0 * np.arange(dim))), *values.values()])
            try:
                self.results.append(self._at(point))
                self.points.append(point)
            except Exception as error:
                self.errors.append(error)

    def _at(self, point: Array) -> Nodes:
        with np.errstate(all="ignore"):
            return to_nodes(self.function(point[0], as_point(point[1 : 1 + self.dim].copy()), **self.values))

    def raise_own_bug(self, obstacle: Exception) -> None:
        if isinstance(obstacle, NameError):
            raise obstacle
        for error in self.errors:
            is_domain_error, is_same = isinstance(error, _DOMAIN_ERRORS), type(error) is type(obstacle)
            if (is_same and not is_domain_error) or (not self.results and (is_same or not is_domain_error)):
                raise error

    def require_pure(self, role: Role) -> None:
        pairs = zip(self.points, self.results, strict=True)
        if any(self._at(point).tolist() != result.tolist() for point, result in pairs):
            raise _Impure(role, _UNREPEATABLE)


def _known_shape(box: BlackBox, role: Role, cause: Exception | None = None) -> tuple[int, ...]:
    shape = role.usual_shape if box.shape is None else box.shape
    if shape is None:
        raise ValueError(
            f"the shape of {role.name} is unknown; pass emsde.BlackBox(function, shape=(dim, m))"
        ) from cause
    return shape


def _call_back(box: BlackBox, role: Role, dim: int, probes: _Probes) -> Nodes:
    if probes.results and box.shape is None:
        shape = probes.results[0].shape
    else:
        shape = _known_shape(box, role, next(iter(probes.errors), None))
    callback = PythonCallback(box.function, role.name, dim, list(probes.values), shape, box.batched)
    nodes = role.conform(_call(callback, dim, list(probes.values), shape))
    if probes.points and box.batched is None:
        batch = np.resize(probes.points, (max(shape, default=0) + 2 * len(_PROBE_CENTRES), callback.inputs))
        callback.evaluate(batch.T, np.empty((callback.outputs, len(batch))), checks=len(batch))
    return nodes


def _call(callback: Any, dim: int, names: list[str], shape: tuple[int, ...]) -> Nodes:
    call = make("call", (TIME, *state(dim), *map(parameter, names)), callback)
    items: list[Node] = [make("item", (call,), k) for k in range(math.prod(shape))]
    return np.array(items).reshape(shape)
