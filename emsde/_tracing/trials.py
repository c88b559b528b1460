"""Tries a function that could not be traced on plain numbers, to learn its shape and to tell a bug from an obstacle."""

import dis
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np

from emsde._graph.nodes import Nodes
from emsde._interrupts import is_from_signal_handler
from emsde._tracing.branches import is_library
from emsde._tracing.callbacks import as_point
from emsde._tracing.symbols import to_nodes
from emsde._types import Array

CENTRES = (0.5, 0.1, 1.5, -0.5, 0.3, 3.0, -2.0, 0.8, 20.0, -0.1, 100.0, 1.1)
_MOST_LINES = 200_000


@contextmanager
def _bounded_work() -> Iterator[None]:
    """A loop that ends for every state of a run may never end at a trial point."""
    lines, outer = iter(range(_MOST_LINES)), sys.gettrace()

    def count(frame: FrameType, *_: object) -> Callable[..., Any] | None:
        if is_library(frame.f_code.co_filename) or frame.f_code.co_filename.startswith("<frozen"):
            return None  # an import or a just-in-time compiler must not be cut short
        if next(lines, None) is None:
            raise ArithmeticError(f"the function ran over {_MOST_LINES:,} lines at a trial point")
        return count

    sys.settrace(count)
    try:
        yield
    finally:
        sys.settrace(outer)


def _are_alike(a: Exception, b: Exception) -> bool:
    return type(a) is type(b) and np.array_equal(np.array(a.args, object), np.array(b.args, object))


def _is_about_the_domain(error: Exception) -> bool:
    """Such an error says that a point is outside the function's domain, and shows no bug."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    is_deliberate = trace and dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"
    return bool(is_deliberate) or isinstance(error, ValueError | ArithmeticError)


class Trials:
    """The function's values, or its exceptions, at points near `centres`."""

    def __init__(
        self, function: Callable[..., Any], dim: int, values: dict[str, float], centres: tuple[float, ...] = CENTRES
    ) -> None:
        self.function, self.dim, self.values = function, dim, values
        self.points: list[Array] = []
        self.results: list[Nodes] = []
        self.errors: list[Exception] = []
        for k, centre in enumerate(centres):
            point = np.array([k % 4 / 8, *centre * (1 + 0.3 * np.sin(k + 2.0 * np.arange(dim))), *values.values()])
            try:
                self.results.append(self._at(point))
                self.points.append(point)
            except Exception as error:
                if is_from_signal_handler(error):
                    raise
                self.errors.append(error)

    def _at(self, point: Array) -> Nodes:
        with np.errstate(all="ignore"), _bounded_work():
            value = self.function(point[0], as_point(point[1 : 1 + self.dim].copy()), **self.values)
        return to_nodes(value)

    def raise_own_bug(self, obstacle: Exception) -> None:
        """A bug is what fails everywhere, or fails on numbers just as it did on symbols."""
        if isinstance(obstacle, NameError):
            raise obstacle
        for error in self.errors:
            is_bug, has_same_type = not _is_about_the_domain(error), type(error) is type(obstacle)
            if (is_bug and _are_alike(error, obstacle)) or (not self.results and (is_bug or has_same_type)):
                if isinstance(error, IndexError):
                    error.add_note(f"x has length dim={self.dim}")
                raise error

    def are_repeatable(self) -> bool:
        pairs = zip(self.points, self.results, strict=True)
        return all(self._at(point).tolist() == result.tolist() for point, result in pairs)
