"""Python's `if` on traced values: the function runs once for each way through it, and the results merge."""

import linecache
import os
import sys
import traceback
from collections import deque
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import reduce
from types import FrameType
from typing import NamedTuple, NoReturn

import numpy as np

from emsde._graph.equation import Guard
from emsde._graph.functions import select
from emsde._graph.nodes import ONE, Node, Nodes, is_parameter, state
from emsde._graph.traversal import depends, walk
from emsde._messages import PACKAGE_FOLDER
from emsde._tracing.guards import is_guard
from emsde._tracing.ownership import is_outside_libraries
from emsde._tracing.shapes import ShapeError

MAX_BRANCHES = 4096
MAX_DECISIONS = 500

Route = tuple[bool, ...]

_NUMPY_FOLDER = os.path.dirname(np.__file__) + os.sep


class Untraceable(TypeError):
    """Says what stands in the way of tracing, where, and how else to write it."""

    # If these parameters are all that the obstacle depends on, a trace with them as settings avoids it.
    parameters: frozenset[str] = frozenset()


class Failure(NamedTuple):
    """What a branch gives if it raises at a guard, or returns nothing."""

    reason: str


class Field(NamedTuple):
    """A grid of data that a condition reads. Its value lies between the entries within `degree` cells of `indices`."""

    value: Node
    entries: Node
    shape: tuple[int, ...]
    degree: int
    indices: tuple[Node, ...]
    # The place of the indices in the flat table of entries.
    place: Node


class Explored(NamedTuple):
    """The merged results of all branches. Where a guard holds, the function fails and `nodes` mean nothing."""

    nodes: Nodes
    guards: list[Guard]
    sums_of_flags: list[Node]
    fields: list[Field]
    # Whether it takes an average of one number of the state.
    averages: bool


def users_line(places: Iterable[tuple[FrameType, int]]) -> str:
    """The innermost of the given lines that is the user's own, or failing that a library's."""
    lines = [(frame.f_code.co_filename, number) for frame, number in places]
    lines = [line for line in lines if not line[0].startswith((PACKAGE_FOLDER, _NUMPY_FOLDER))]
    if not lines:
        return "an unknown line"
    file, number = max(lines, key=lambda line: is_outside_libraries(line[0]))
    source = linecache.getline(file, number).strip()
    return f"{file}, line {number}" + (f" (`{source}`)" if source else "")


class _Exploration(NamedTuple):
    """What all runs of the function share. The dicts serve as ordered sets."""

    is_last_resort: bool
    is_condition: bool
    guards: dict[Guard, None]
    sums_of_flags: dict[Node, None]
    fields: dict[Field, None]
    averaged: dict[Node, None]


class _Attempt:
    """One run of the function. It follows `route`, and then takes the true side of up to `room` new conditions."""

    def __init__(self, route: Route, room: int, shared: _Exploration) -> None:
        self.route, self.room, self.shared = route, room, shared
        self.decisions: dict[Node, bool] = {}
        self.obstacle: Untraceable | None = None

    def add_guard(self, condition: Node, reason: str) -> None:
        """The function fails where it takes the present branch and the condition holds."""
        sides = [one if holds else ~one for one, holds in self.decisions.items()]
        self.shared.guards[Guard(reduce(Node.__and__, sides, condition), reason)] = None

    def only_nan_gets_here(self) -> bool:
        """Whether both a < b and b <= a have failed, as at the end of an `if` and `elif` with no `else`."""
        failed = {(node.op, node.args) for node, holds in self.decisions.items() if not holds}
        return any(op == "less" and ("less_equal", args[::-1]) in failed for op, args in failed)


_attempt: ContextVar[_Attempt | None] = ContextVar("attempt", default=None)


def is_last_resort() -> bool:
    """Whether no other way of tracing is left to try, so that a slow one is better than none."""
    attempt = _attempt.get()
    return attempt is None or attempt.shared.is_last_resort


def is_in_condition() -> bool:
    attempt = _attempt.get()
    return attempt is not None and attempt.shared.is_condition


def require(holds: Node, reason: str) -> None:
    """Notes that the function raises unless the condition holds."""
    if (attempt := _attempt.get()) and holds is not ONE:
        attempt.add_guard(~holds, reason)


def note_field(field: Field) -> None:
    if (attempt := _attempt.get()) and attempt.shared.is_condition:
        attempt.shared.fields[field] = None


def note_average_of_one(node: Node) -> None:
    if attempt := _attempt.get():
        attempt.shared.averaged[node] = None


def note_sum_of_flags(node: Node) -> None:
    if attempt := _attempt.get():
        attempt.shared.sums_of_flags[node] = None


def refuse(reason: str, spelling: str, in_the_way: Iterable[Node] = ()) -> NoReturn:
    """Ends the trace. `spelling` is a traceable way to write the line, and `in_the_way` are the symbols at fault."""
    places, frame = [], sys._getframe()
    while frame.f_back is not None and frame.f_code is not explore.__code__:
        places.append((frame, frame.f_lineno))
        frame = frame.f_back
    obstacle = Untraceable(f"{users_line(places)} {reason}. Traceable: {spelling}")
    leaves = [node for node in walk(in_the_way) if node.op == "variable"]
    if all(map(is_parameter, leaves)):
        obstacle.parameters = frozenset(leaf.value[1] for leaf in leaves)
    attempt = _attempt.get()
    if attempt is not None:
        attempt.obstacle = attempt.obstacle or obstacle
    raise obstacle


def decide(condition: Node) -> bool:
    if condition.is_constant:
        return not condition.is_zero
    if condition.op == "logical_not":
        return not decide(condition.args[0])
    attempt = _attempt.get()
    if attempt is None:
        raise TypeError("this is a symbol left over from tracing, not a number; do not keep `t` or `x` between calls")
    if condition.op == "equal":
        a, b = condition.args
        # On an array of objects, np.sign asks a < b, a > b and then a == b, and raises if all three are false.
        if attempt.decisions.get(a < b) is False and attempt.decisions.get(b < a) is False:
            return True
    if condition not in attempt.decisions:
        made = len(attempt.decisions)
        if made >= MAX_DECISIONS:
            refuse(
                f"decides over {MAX_DECISIONS} times in a row, as a `while` on the state does",
                "a `for` loop of fixed length with np.where",
            )
        if made - len(attempt.route) >= attempt.room:
            refuse(
                f"has over {MAX_BRANCHES} combinations of branches",
                "np.where, np.maximum or np.sum in place of `if`, max and min",
            )
        attempt.decisions[condition] = attempt.route[made] if made < len(attempt.route) else True
    return attempt.decisions[condition]


def explore(run: Callable[[], Nodes | Failure], is_last_resort: bool, is_condition: bool = False) -> Explored | None:
    """Runs every branch, and merges the results. Returns None if equal decisions lead to different conditions."""
    results: dict[Route, Nodes | None] = {}
    forks: dict[Route, Node] = {}
    shared = _Exploration(is_last_resort, is_condition, {}, {}, {}, {})
    error: Exception = ShapeError("the function returns None; it needs a `return`")
    # Going breadth first meets the limit on branches after a few runs, not after thousands.
    waiting: deque[Route] = deque([()])
    while waiting:
        attempt = _Attempt(waiting.popleft(), MAX_BRANCHES - len(forks) - 1, shared)
        token = _attempt.set(attempt)
        try:
            result = run()
        except Exception as raised:
            if not (is_guard(raised) or attempt.only_nan_gets_here()):
                raise
            line = users_line(list(traceback.walk_tb(raised.__traceback__))[::-1])
            error, result = raised, Failure(f"raises {type(raised).__name__} there, at {line}")
        finally:
            _attempt.reset(token)
            # NumPy, or the user's own `except`, may have replaced or swallowed the obstacle.
            if attempt.obstacle is not None:
                raise attempt.obstacle from None
        taken = tuple(attempt.decisions.values())
        for made, condition in enumerate(attempt.decisions):
            if forks.setdefault(taken[:made], condition) is not condition:
                return None
            if made >= len(attempt.route):
                waiting.append((*taken[:made], False))
        if len(taken) < len(attempt.route):
            return None
        if isinstance(result, Failure):
            attempt.add_guard(ONE, result.reason)
        results[taken] = None if isinstance(result, Failure) else result
    for route in sorted(forks, key=len, reverse=True):
        results[route] = _merge(forks[route], results.pop((*route, True)), results.pop((*route, False)))
    merged = results[()]
    if merged is None:
        raise error
    return Explored(
        merged, list(shared.guards), list(shared.sums_of_flags), list(shared.fields), depends(shared.averaged, state(1))
    )


def _merge(condition: Node, yes: Nodes | None, no: Nodes | None) -> Nodes | None:
    if yes is None or no is None:
        return no if yes is None else yes
    if yes.shape != no.shape and not yes.size == no.size == 1:
        raise ValueError(f"one branch returns shape {yes.shape} and another {no.shape}; return one shape from all")
    return np.array([select(condition, a, b) for a, b in zip(yes.flat, no.flat, strict=True)]).reshape(yes.shape)
