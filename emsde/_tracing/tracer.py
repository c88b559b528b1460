"""Turns a constant, a Python function or a compiled function into graph nodes."""

import inspect
import math
import traceback
from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import Any

import numpy as np

from emsde._graph.nodes import TIME, GraphTooLarge, Node, Nodes, bounded_growth, make, parameter, state
from emsde._interrupts import is_from_signal_handler
from emsde._messages import brief, warn
from emsde._program.instructions import Callback
from emsde._tracing.branches import Untraceable, explore, users_line
from emsde._tracing.callbacks import BlackBox, PythonCallback
from emsde._tracing.compiled import CompiledCallback, describe_pointer
from emsde._tracing.lenient import with_lenient_numpy
from emsde._tracing.purity import impurity, snapshot
from emsde._tracing.shapes import Role, ShapeError
from emsde._tracing.symbols import Scalar, to_nodes, to_symbols
from emsde._tracing.trials import CENTRES, Trials
from emsde._types import Params
from emsde._validation import as_array

_WATCHED_RUNS = 32


@bounded_growth()
def to_graph(source: Any, role: Role, params: Params) -> Nodes:
    dim = role.dim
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
        # A function with state is called only for real, where enough is known without trying it.
        is_known = box.batched is not None and (box.shape is not None or role.has_one_shape)
        return _call_back(box, role, dim, Trials(box.function, dim, values, () if is_known else CENTRES))
    source = getattr(source, "py_func", source)  # Numba's functions keep their Python source
    obstacles: list[Exception] = []
    for call in _ways_to_call(source, dim, {name: Scalar(parameter(name)) for name in values}, obstacles):
        try:
            return trace(call, source, role)
        except (ShapeError, _Impure, GraphTooLarge, MemoryError):
            raise
        except Exception as error:
            if is_from_signal_handler(error):
                raise
            obstacles.append(error)
    obstacle, trials = obstacles[0], Trials(source, dim, values)
    trials.raise_own_bug(obstacle)
    if not trials.are_repeatable():
        raise _Impure(role, _UNREPEATABLE)
    nodes = _call_back(box, role, dim, trials)
    warn(
        f"{role.name} cannot be traced, so Python is called at every step, which is far slower: "
        f"{describe_obstacle(obstacle)}. To keep it as it is, with no warning, pass emsde.BlackBox(function).",
        UserWarning,
    )
    return nodes


def _ways_to_call(
    function: Any, dim: int, params: dict[str, Scalar], obstacles: list[Exception]
) -> Iterator[Callable[[Scalar, Nodes], object]]:
    """As written; with x as a number, if its one axis was in the way; with a NumPy whose arrays hold symbols."""
    yield lambda t, x: function(t, x, **params)
    if dim == 1 and not isinstance(obstacles[0], Untraceable):
        yield lambda t, x: function(t, x[0], **params)
    if lenient := with_lenient_numpy(function):
        yield lambda t, x: lenient(t, x, **params)


class _Impure(ValueError):
    def __init__(self, role: Role, habit: str) -> None:
        super().__init__(
            f"{role.name} {habit}, but must depend only on its arguments: tracing would freeze one call's values. "
            "Put noise in the diffusion, memory in a further coordinate and per-path draws in params; "
            "or pass emsde.BlackBox(function, batched=False) to have it called for every path and step."
        )


_UNREPEATABLE = "gives different results for the same arguments, so it draws random numbers or keeps state"


@bounded_growth()
def trace(call: Callable[[Scalar, Nodes], object], function: object, role: Role) -> Nodes:
    """Traces `call(t, x)` twice, to see that `function`, which it calls, does the same each time."""
    before, runs = snapshot(function), count()

    def run() -> Nodes:
        value = call(Scalar(TIME), to_symbols(np.array(state(role.dim))))
        # After each branch, since one may undo what another did.
        if next(runs) < _WATCHED_RUNS and (habit := impurity(before, snapshot(function))):
            raise _Impure(role, habit)
        if value is None:
            raise ShapeError(f"{role.name} returns None; every branch needs a `return`")
        return role.conform(to_nodes(value))

    with np.errstate(all="ignore"):
        first, second = explore(run), explore(run)
    if first is None or second is None or first.tolist() != second.tolist():
        raise _Impure(role, _UNREPEATABLE)
    return first


def describe_obstacle(error: Exception) -> str:
    if isinstance(error, Untraceable):
        return str(error)
    line = users_line(list(traceback.walk_tb(error.__traceback__))[::-1])
    summary = str(error).partition("\n")[0]
    spelling = "NumPy's functions, such as np.where, np.interp and np.choose"
    return f"{line} raised {type(error).__name__} ({summary}) on symbols. Traceable: {spelling}"


def wanted_parameters(function: Callable[..., object], role: str, params: Mapping[str, object]) -> list[str]:
    try:
        if isinstance(function, np.ufunc):
            raise TypeError
        signature = inspect.signature(function)
        bound = signature.bind_partial("t", "x").arguments
    except ValueError:  # compiled code that does not say
        return []
    except TypeError:
        raise TypeError(
            f"{role} must take the time and the state, as in `lambda t, x: ...`, but is {brief(function)}"
        ) from None
    if list(bound)[1:] == ["t"]:
        raise TypeError(f"{role} takes ({', '.join(bound)}), but the time comes first: write `lambda t, x: ...`")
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


def _known_shape(box: BlackBox, role: Role, cause: Exception | None = None) -> tuple[int, ...]:
    shape = role.usual_shape if box.shape is None else box.shape
    if shape is None:
        raise ValueError(
            f"the shape of {role.name} is unknown; pass emsde.BlackBox(function, shape=(dim, m))"
        ) from cause
    return shape


def _call_back(box: BlackBox, role: Role, dim: int, trials: Trials) -> Nodes:
    if trials.results and box.shape is None:
        shape = trials.results[0].shape
    else:
        shape = _known_shape(box, role, next(iter(trials.errors), None))
    callback = PythonCallback(box.function, role.name, dim, list(trials.values), shape, box.batched)
    nodes = role.conform(_call(callback, dim, list(trials.values), shape))
    if trials.points and box.batched is None:
        batch = np.resize(trials.points, (max(shape, default=0) + 2 * len(CENTRES), callback.inputs))
        callback.evaluate(batch.T, np.empty((callback.outputs, len(batch))), checks=len(batch))
    return nodes


def _call(callback: Callback, dim: int, names: list[str], shape: tuple[int, ...]) -> Nodes:
    call = make("call", (TIME, *state(dim), *map(parameter, names)), callback)
    items: list[Node] = [make("item", (call,), k) for k in range(math.prod(shape))]
    return np.array(items).reshape(shape)
