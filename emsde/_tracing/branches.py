"""Python's `if` on traced values: the function runs once for each way through it, and the results merge."""

import linecache
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from types import FrameType
from typing import NoReturn

import numpy as np

from emsde._graph.functions import select
from emsde._graph.nodes import Node, Nodes
from emsde._messages import PACKAGE_FOLDER

MAX_BRANCHES = 4096
MAX_DECISIONS = 500

Route = tuple[bool, ...]

_NUMPY_FOLDER = os.path.dirname(np.__file__) + os.sep
_LIBRARY_FOLDERS = os.path.dirname(os.path.dirname(np.__file__)) + os.sep, os.path.dirname(os.__file__) + os.sep


class Untraceable(TypeError):
    """Says what stands in the way of tracing, where, and how else to write it."""


def is_library(file: str) -> bool:
    return file.startswith(_LIBRARY_FOLDERS)


def users_line(places: Iterable[tuple[FrameType, int]]) -> str:
    """The innermost of the given lines that is the user's own, or failing that a library's."""
    lines = [(frame.f_code.co_filename, number) for frame, number in places]
    lines = [line for line in lines if not line[0].startswith((PACKAGE_FOLDER, _NUMPY_FOLDER))]
    if not lines:
        return "an unknown line"
    file, number = min(lines, key=lambda line: is_library(line[0]))
    source = linecache.getline(file, number).strip()
    return f"{file}, line {number}" + (f" (`{source}`)" if source else "")


class _Attempt:
    """One run of the function, which takes `route` and then the true side of every new condition."""

    def __init__(self, route: Route, room: int) -> None:
        self.route, self.room = route, room
        self.decisions: dict[Node, bool] = {}
        self.obstacle: Untraceable | None = None


_attempt: ContextVar[_Attempt | None] = ContextVar("attempt", default=None)


def refuse(reason: str, spelling: str) -> NoReturn:
    places, frame = [], sys._getframe()
    while frame.f_back is not None and frame.f_code is not explore.__code__:
        places.append((frame, frame.f_lineno))
        frame = frame.f_back
    obstacle = Untraceable(f"{users_line(places)} {reason}. Traceable: {spelling}")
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
        # np.sign on a plain array of symbols asks this third, and raises if that fails too.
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


def explore(run: Callable[[], Nodes]) -> Nodes | None:
    """The merged results of `run`, or None if it does not take the same way twice."""
    results: dict[Route, Nodes] = {}
    forks: dict[Route, Node] = {}
    # Breadth first: that meets the limit on branches after a few runs, not thousands.
    waiting: deque[Route] = deque([()])
    while waiting:
        attempt = _Attempt(waiting.popleft(), MAX_BRANCHES - len(forks) - 1)
        token = _attempt.set(attempt)
        try:
            result = run()
        finally:
            _attempt.reset(token)
            # NumPy, or the user's own `except`, may have replaced or swallowed it.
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
        results[taken] = result
    for route in sorted(forks, key=len, reverse=True):
        results[route] = _merge(forks[route], results.pop((*route, True)), results.pop((*route, False)))
    return results[()]


def _merge(condition: Node, yes: Nodes, no: Nodes) -> Nodes:
    if yes.shape != no.shape:
        raise ValueError(f"one branch returns shape {yes.shape} and another {no.shape}; return one shape from all")
    return np.array([select(condition, a, b) for a, b in zip(yes.flat, no.flat, strict=True)]).reshape(yes.shape)
