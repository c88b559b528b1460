"""The chance that one event takes a common path straight to the target, as a rare rate or a heavy-tailed mark can.

No score sees such a leap coming, so splitting meets it no sooner than plain sampling would.
"""

import math

import numpy as np

from emsde._estimators.valuation import Valuation
from emsde._graph.functions import any_of
from emsde._graph.nodes import TIME, Node
from emsde._graph.traversal import bind, depends, is_opaque, substitute
from emsde._problem.pilots import follow
from emsde._tape.function import Function
from emsde._tracing.marks import EXPONENTIALS, MARKS, NORMALS
from emsde._types import Array

_PATHS, _TIMES = 15, 32
# The sizes of normal draws, and the tails beyond them.
_SIZES = np.arange(0, 12, 1 / 8)
_TAILS = np.array([math.erfc(size / math.sqrt(2)) / 2 for size in _SIZES])
# For each kind of draw, its median and then the values in its two tails.
_DRAWS = {NORMALS: np.array([_SIZES, -_SIZES]), EXPONENTIALS: -np.array([np.log(_TAILS), np.log1p(-_TAILS)])}


def chance_of_a_leap(valuation: Valuation, targets: int, steps: int) -> float:
    """For the median pilot path. Each draw of a map goes into its tails in turn, with the others at their medians."""
    problem, x = valuation.problem, valuation.problem.equation.x
    triggers = [
        (one, one.rate) for one in problem.triggers if one.rate is not None and not is_opaque([one.rate, *one.values])
    ]
    if not triggers or is_opaque(problem.conditions[:targets]):
        return 0.0
    samples, is_running, _ = follow(valuation.job(steps), _PATHS, steps, np.linspace(0, steps, _TIMES + 1)[:-1].round())
    points, rates = samples.reshape(-1, samples.shape[2]), np.zeros(is_running.size)
    for one, rate in triggers:
        hits = substitute([any_of(problem.conditions[:targets])], one.changed(problem.equation))[0]
        hits, rate = bind([hits, rate], problem.shared)
        rates += Function([TIME, *x], [rate])(points)[:, 0] * _chances(hits, [TIME, *x], points)
    by_path = np.where(is_running, np.nan_to_num(rates).reshape(is_running.shape), 0).mean(axis=1)
    return float(np.median(by_path)) * (problem.end - problem.start)


def _chances(hits: Node, inputs: list[Node], points: Array) -> Array:
    """At each point, the largest tail of one draw in which the condition holds."""
    draws = {mark: _DRAWS[kind] for kind, marks in MARKS.items() for mark in marks if depends([hits], [mark])}
    medians = {mark: float(values[0, 0]) for mark, values in draws.items()}
    chances = Function(inputs, substitute([hits], medians))(points)[:, 0]
    for mark, values in draws.items():
        holds = Function([*inputs, mark], substitute([hits], {one: medians[one] for one in draws if one is not mark}))
        rows = np.column_stack([points.repeat(values.size, axis=0), np.tile(values.ravel(), len(points))])
        chances = np.maximum(chances, (holds(rows).reshape(len(points), 2, -1) * _TAILS).max(axis=(1, 2)))
    return chances
