"""Compares a graph with the function that it was traced from, on plain numbers.

Code can behave differently on symbols: it may catch an exception that only symbols raise, or ask for a type. So the
function is called at points where the run will be, which are chosen to lie on both sides of each switch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from emsde._graph.evaluation import evaluate
from emsde._graph.nodes import TIME, Node, Vector, is_parameter, parameter, state
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import walk
from emsde._interrupts import failure_ignored
from emsde._messages import show, warn
from emsde._tracing.branches import Untraceable
from emsde._tracing.callbacks import as_point
from emsde._tracing.line_limit import MOST_LINES, LineLimit
from emsde._types import Array, Params

# The graph is evaluated at all the candidates. The function is called at the first few, which are the ordinary points,
# and at those others that show a new side of some switch.
_CANDIDATES, _ORDINARY_POINTS, _MOST_POINTS = 256, 8, 40
# The candidates are fewer for a large graph, so that the values of all its nodes at them stay below this number.
_MOST_VALUES = 4_000_000
_EDGE_AT_ZERO = ("sqrt", "log", "log2", "log10", "power")


class RunRegion(NamedTuple):
    """Where a run will be: its span, and a few of its starts."""

    start: float
    end: float
    x0: Array
    # The traces that were verified for earlier runs, each with its region. A repeated call need not do that again.
    verified: set[Hashable] | None = None

    @staticmethod
    def unknown(dim: int) -> RunRegion:
        return RunRegion(0.0, 1.0, np.full((1, dim), 0.5))

    @property
    def roughly(self) -> Hashable:
        """A key that is equal for runs whose times and starts agree in sign, and roughly in their power of 2."""
        values = self.start, self.end, *self.x0[0, :8].tolist()
        return tuple(math.copysign(math.frexp(1 + abs(value))[1], value) for value in values)

    def samples(self, count: int) -> Array:
        """Rows (t, x): the start, and then points of the span with states ever farther from it."""
        spread = _irregular(count, 1 + self.x0.shape[1])
        times = self.start + (self.end - self.start) * (spread[:, 0] + 1) / 2
        x0 = np.resize(self.x0, (count, self.x0.shape[1]))
        scales = np.resize([0, 0.01, 0.3, 1, 3, 0.1, 2, 10], count)[:, None]
        times[:2] = self.start, self.end - 1e-6 * (self.end - self.start)
        return np.column_stack([times, x0 + scales * spread[:, 1:] * np.maximum(np.abs(x0), 1)])


def _irregular(count: int, dim: int) -> Array:
    """Repeatable numbers in (-1, 1). They need no import of `numpy.random`, which is slow."""
    return np.sin(np.arange(1.0, 1 + count * dim).reshape(count, dim) * 12.9898) * 43758.5453 % 2 - 1


class _Indexable(np.float64):
    """A number x for which x[0] is x, so that code which writes x[0] can be called on a number too."""

    def __getitem__(self, key: int) -> np.float64:
        return np.float64(np.full(1, self)[key].item())


class Mismatch(Untraceable):
    pass


class Verifier(NamedTuple):
    """`call(t, x)` runs the real function, and gives its value in the graph's shape."""

    call: Callable[[float, object], Array]
    role: str
    nodes: list[Node]
    guards: list[Node]
    # Sums of two comparisons. NumPy makes such a sum a logical or, which is a documented difference.
    sums_of_flags: list[Node]
    # Whether x was traced as a number, and not as an array of one. Only dim 1 allows that.
    takes_number: bool
    # The number of nodes in the graph, with which the function's own lines grow.
    size: int

    def verify(self, region: RunRegion, numbers: Params) -> None:
        samples = self._candidates(region, numbers)
        values = self._values(samples, numbers)
        has_warned = False
        for k in self._choose(values, len(samples)):
            real = self._real(samples[k], self.takes_number)
            other = self._real(samples[k], not self.takes_number) if samples.shape[1] == 2 else None
            if real is None:
                real = other
            elif other is not None and not has_warned and not np.allclose(real, other, 1e-6, 1e-12, equal_nan=True):
                has_warned = True
                warn(
                    f"{self.role} gives {show(other)} if x = {samples[k, 1]:.6g} is a number, but {show(real)} if it "
                    "is an array of one, which it is in emsde; write x[0] to get the number",
                    category=UserWarning,
                )
            if real is not None and self._differs(real, values, k):
                self._confirm(samples[k], numbers)

    def _confirm(self, sample: Array, numbers: Params) -> None:
        """Raises if the difference also shows close by. Exactly on a switch, one rounding could have caused it."""
        nearby = sample[None] + 1e-9 * (np.abs(sample) + 1e-3) * np.abs(_irregular(1, len(sample)))
        values = self._values(nearby, numbers)
        real = self._real(nearby[0], self.takes_number)
        if real is None and len(sample) == 2:
            real = self._real(nearby[0], not self.takes_number)
        if real is not None and self._differs(real, values, 0):
            raise Mismatch(
                f"at t = {sample[0]:.6g} and x = {show(sample[1:7])} it gives {show(real[:6])} on numbers, but its "
                f"trace gives {show(_at(values, self.nodes[:6], 0))}. Traceable: code that treats symbols as it "
                "treats numbers, with no `except`, `is`, isinstance or labelled arrays that tell them apart"
            )

    def _real(self, sample: Array, as_number: bool) -> Array | None:
        """The function's own value, or None if it raises or never ends, which says nothing about the trace."""
        with failure_ignored(), np.errstate(all="ignore"), LineLimit(MOST_LINES + 50 * self.size):
            return self.call(sample[0], _Indexable(sample[1]) if as_number else as_point(sample[1:].copy()))
        return None

    def _differs(self, real: Array, values: Mapping[Node, Array], k: int) -> bool:
        if (_at(values, self.sums_of_flags, k) > 1).any():
            return False
        traced = _at(values, self.nodes, k)
        if _at(values, self.guards, k).any():
            return bool(np.isfinite(real).all())
        with np.errstate(all="ignore"):
            # A constant 0 times infinity is 0 in a graph, so only the function's finite values are compared.
            gaps = np.where(np.isfinite(real), np.abs(traced - real) - 1e-6 * np.abs(real), 0)
        if (gaps <= 1e-14).all():
            return False
        # Large terms that cancel leave a rounding error of their own size.
        terms = np.abs(_at(values, [node for node in values if node.op in ("add", "subtract", "multiply")], k))
        return not (gaps <= 1e-12 * terms[np.isfinite(terms)].max(initial=1)).all()

    def _values(self, samples: Array, numbers: Params) -> dict[Node, Array]:
        leaves: dict[Node, ArrayLike] = dict(zip([TIME, *state(samples.shape[1] - 1)], samples.T, strict=True))
        leaves |= {parameter(name): value for name, value in numbers.items()}
        return evaluate([*self.nodes, *self.guards, *self.sums_of_flags], leaves, len(samples))

    def _candidates(self, region: RunRegion, numbers: Params) -> Array:
        """Samples of the region. In half of them, some coordinates move beside numbers in the graph's comparisons."""
        order = walk([*self.nodes, *self.guards])
        has_calls = any(node.op == "call" for node in order)
        count = 2 * _ORDINARY_POINTS if has_calls else max(min(_CANDIDATES, _MOST_VALUES // len(order)), 8)
        samples = region.samples(count)
        sides = [arg for node in order if node.op in COMPARISONS for arg in node.args]
        edges = [
            node.value if node.is_constant else numbers[node.value[1]]
            for node in walk(sides)
            if node.is_constant or is_parameter(node)
        ]
        edges = [sign * edge for edge in edges[:_CANDIDATES] if abs(edge) < 1e15 for sign in (1, -1)]
        if edges:
            half = samples[len(samples) // 2 :]
            choice, offset, is_used = _irregular(3 * len(half), half.shape[1]).reshape(3, *half.shape)
            moved = np.array(edges)[(np.abs(choice) * len(edges)).astype(int)]
            moved = moved + offset**3 * 0.1 * np.maximum(np.abs(moved), 1e-3) ** (offset > 0)
            is_used[:, 0] *= (region.start <= moved[:, 0]) & (moved[:, 0] <= region.end)
            half[is_used > 0] = moved[is_used > 0]
        return samples

    def _choose(self, values: Mapping[Node, Array], count: int) -> list[int]:
        """The first few samples, and then those that show the most sides of switches that have not been seen."""
        tests = [value != 0 for node, value in values.items() if node.op in COMPARISONS and value.ndim]
        tests += [values[node.args[0]] > 0 for node in values if node.op in _EDGE_AT_ZERO and values[node.args[0]].ndim]
        chosen = list(range(min(_ORDINARY_POINTS, count)))
        sides = np.array([*tests, *np.logical_not(tests)], bool).reshape(-1, count)
        while len(chosen) < _MOST_POINTS:
            sides = sides[~sides[:, chosen].any(axis=1)]
            if not sides.any():
                break
            chosen.append(int(sides.sum(axis=0).argmax()))
        return chosen


def _at(values: Mapping[Node, Array], nodes: Vector, k: int) -> Array:
    return np.array([values[node][k] if values[node].ndim else values[node] for node in nodes], float)
