"""Calls that cannot be traced, but whose arguments depend on the time alone. They run once a step, not once a path."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from emsde._graph.evaluation import evaluate
from emsde._graph.nodes import TIME, Node, make
from emsde._interrupts import failure_ignored
from emsde._tracing.branches import refuse
from emsde._tracing.line_limit import MOST_LINES, LineLimit
from emsde._tracing.literals import as_plain, symbols_in
from emsde._tracing.symbols import Integer, to_nodes, to_symbols
from emsde._tracing.transport import for_workers
from emsde._types import Array

# A function that is called once a step can afford to be slow.
_MOST_LINES = 5 * MOST_LINES


class TimeCallback:
    """A function of the time as the core calls it: on a row of times, and one for each traced argument.

    Lanes with equal inputs share one call. `template` holds the arguments, with a `_Traced` for each traced one.
    """

    style = "python"

    def __init__(self, function: Callable[..., object], template: list[tuple[str | None, object]], inputs: int) -> None:
        self.function, self.template, self.inputs = function, template, inputs
        self.shape: tuple[int, ...] = ()
        self.outputs = 1

    def __call__(self, count: int, inputs: bytearray) -> Array:
        rows = np.frombuffer(inputs).reshape(self.inputs, count)
        if (rows == rows[:, :1]).all():
            return np.repeat(self._at(rows[:, 0]).reshape(self.outputs, 1), count, axis=1)
        distinct, places = np.unique(rows, axis=1, return_inverse=True)
        return np.array([self._at(column).reshape(self.outputs) for column in distinct.T]).T[:, places.ravel()].copy()

    def values_at(self, rows: Array) -> Array:
        """The values at trial points, with NaN for any that lies outside the function's domain."""
        values = np.full((self.outputs, rows.shape[1]), np.nan)
        for k, column in enumerate(rows.T):
            with failure_ignored(), LineLimit(_MOST_LINES):
                values[:, k] = self._at(column).ravel()
        return values

    def learn_shape(self, rows: Array) -> None:
        for column in rows.T:
            with failure_ignored(), LineLimit(_MOST_LINES):
                self.shape = self._at(column).shape
                self.outputs = math.prod(self.shape)
                return
        refuse("calls a function that gives no numbers at any trial time", "a function that returns numbers")

    def _at(self, column: Array) -> Array:
        given = [(name, value.of(column) if isinstance(value, _Traced) else value) for name, value in self.template]
        named = {name: value for name, value in given if name}
        result = self.function(*[value for name, value in given if not name], **named)
        return np.asarray(result).astype(float, casting="same_kind")

    @property
    def _identity(self) -> Hashable:
        """Two runs of a function must make equal callbacks, or their graphs would differ."""
        owner = getattr(self.function, "__self__", None)
        function = id(self.function) if owner is None else (id(owner), self.function.__name__)
        return function, repr(self.template)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TimeCallback) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"function": for_workers(self.function, "a function of the time")}


class _Traced(NamedTuple):
    first_row: int
    shape: tuple[int, ...]
    is_integer: bool

    def of(self, column: Array) -> object:
        values = column[self.first_row : self.first_row + math.prod(self.shape)].reshape(self.shape)
        values = values.astype(int if self.is_integer else float)
        return values if self.shape else values.item()


def call_in_time(
    function: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object], trial: Mapping[Node, Array]
) -> object:
    """Symbols for the result of a callback. Its shape is learnt at the times and parameter values in `trial`."""
    template: list[tuple[str | None, object]] = []
    inputs = [TIME]
    for name, value in [*[(None, value) for value in args], *kwargs.items()]:
        if symbols_in(value):
            nodes = to_nodes(value)
            template.append((name, _Traced(len(inputs), nodes.shape, isinstance(value, Integer))))
            inputs += nodes.flat
        else:
            template.append((name, as_plain(value)))
    callback, count = TimeCallback(function, template, len(inputs)), len(trial[TIME])
    values = evaluate(inputs, trial, count)
    callback.learn_shape(np.array([np.broadcast_to(values[node], count) for node in inputs]))
    call = make("call", tuple(inputs), callback)
    return to_symbols(np.array([make("item", (call,), k) for k in range(callback.outputs)]).reshape(callback.shape))
