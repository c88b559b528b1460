"""The steps that it takes to follow what a problem's functions do in time, read off their curves."""

import numpy as np

from emsde._estimators.valuation import Valuation
from emsde._geometry.probing import Probe, at_time
from emsde._geometry.switches import switches_in
from emsde._graph.nodes import TIME, Vector
from emsde._graph.traversal import dependents, is_opaque, substitute
from emsde._problem.problem import Problem
from emsde._stages.triggers import TimedTrigger
from emsde._types import Array

_TIMES = 2**13
# A grid follows a curve if straight lines between its times miss no more than this share of the curve's height.
_MISSED = 0.02
# Euler's step places a jump in time only to within a step, and the corrections may all be 0 by chance up to any grid.
# With this many steps, the error that can hide in that way is a thousandth of what the jump does over the whole span.
_STEPS_FOR_A_JUMP = 1024


def steps_for_time(problem: Problem, nodes: Vector, is_exact: bool) -> int:
    """`is_exact` says whether a step finds the moment of a jump within it."""
    in_time, in_state = dependents(nodes, [TIME]), dependents(nodes, problem.equation.x)
    nodes = [node for node in nodes if node in in_time]
    if not nodes or is_opaque(nodes):
        return _STEPS_FOR_A_JUMP if nodes else 1
    steps = [switch for switch in switches_in(nodes, [TIME]) if switch.is_step]
    # The smooth parts are the graphs with their steps held as at each end, and the margins of thresholds that move.
    smooth = [switch.margin for switch in steps if switch.node in in_state and switch.node.is_boolean]
    for end in (problem.start, problem.end):
        held = substitute([switch.node for switch in steps], {TIME: end})
        smooth += substitute(nodes, dict(zip([switch.node for switch in steps], held, strict=True)))
    needed = _steps_for_smooth(problem, list(dict.fromkeys(smooth)), problem.start, problem.end, may_zoom=True)
    # A jump may matter only at states far from the start, so each one is examined by itself too.
    if jumps := [switch.node for switch in steps if switch.node not in in_state]:
        curves = _curves(problem, [*jumps, *nodes], problem.start, problem.end)
        needed = max(needed, _steps_for_jumps(curves, len(jumps), 1 if is_exact else _STEPS_FOR_A_JUMP))
    return needed


def last_change_in_time(valuation: Valuation) -> float:
    """How long after the start an event is last set for, or a function of the time last switches or rises.

    A function that goes on doing so over the whole span, as a period does, is left out.
    """
    problem, traits = valuation.problem, valuation.traits
    roots = [*traits.sampled, *traits.conditions, *valuation.payoff]
    tables = [node for one in problem.triggers if isinstance(one, TimedTrigger) for node in problem.at_start(one.times)]
    times = np.hstack([[], *[np.frombuffer(node.value) if node.op == "table" else node.value for node in tables]])
    last = (times[times <= problem.end] - problem.start).max(initial=0)
    nodes = list(dependents(roots, [TIME]) - dependents(roots, problem.equation.x))
    if is_opaque(nodes):
        return float(last)
    lengths = (problem.end - problem.start) * np.geomspace(1e-14, 1, _TIMES)
    curves = np.abs(Probe(nodes, 0, problem.shared)(problem.start + lengths[:, None]))
    has_settled = np.isfinite(curves).all(axis=0) & (curves[-_TIMES // 8 :] == curves[-1]).all(axis=0)
    is_flag, curves = np.array([node.is_boolean for node in nodes], bool)[has_settled], curves[:, has_settled]
    changes = np.diff(curves, axis=0)
    ends = np.where(is_flag, changes != 0, changes > 1e-6 * curves.max(axis=0))
    return float(max(last, lengths[1:][ends.any(axis=1)].max(initial=0)))


def _curves(problem: Problem, nodes: Vector, start: float, end: float) -> Array:
    """A row for each time, and for each graph a column at the start and one at another state. Each has the height 1."""
    times = np.linspace(start, end, _TIMES + 1)
    # A jump at the very start or end is no jump within the span.
    times[[0, -1]] += np.array([1e-9, -1e-9]) * (end - start)
    probe, x0 = Probe(nodes, problem.dynamics.dim, problem.shared), problem.x0[0]
    states = [x0, x0 + (1 + np.abs(x0)) * np.sin(1.0 + np.arange(len(x0)))]
    curves = np.hstack([probe(at_time(times, np.broadcast_to(x, (len(times), len(x))))) for x in states])
    curves = np.nan_to_num(curves, nan=0, posinf=0, neginf=0)
    height = np.ptp(curves, axis=0)
    return curves / np.where(height > 1e-12 * np.abs(curves).max(axis=0), height, np.inf)


def _steps_for_smooth(problem: Problem, nodes: Vector, start: float, end: float, may_zoom: bool) -> int:
    curves = _curves(problem, nodes, start, end)
    for steps in (2**k for k in range(_TIMES.bit_length() - 3)):
        inside, ends = _pieces(curves, steps)
        fractions = np.arange(inside.shape[1])[:, None] / inside.shape[1]
        missed = np.abs(inside - ends[:-1] - fractions * np.diff(ends, axis=0)).max(axis=(1, 2))
        if missed.max() <= _MISSED:
            return steps
    # The samples can show no more, so the step that misses most is examined as if it were the span.
    h = (end - start) / steps
    start += h * missed.argmax()
    return steps * (_steps_for_smooth(problem, nodes, start, start + h, may_zoom=False) if may_zoom else 2)


def _steps_for_jumps(curves: Array, jumps: int, fewest: int) -> int:
    """The first columns are the jumps themselves. No pulse may lie wholly between two grid times."""
    if not np.ptp(curves[:, :jumps], axis=0).any():
        return 1
    for steps in (fewest << k for k in range((_TIMES // fewest).bit_length() - 1)):
        inside, ends = _pieces(curves, steps)
        beyond = np.maximum(inside - np.maximum(ends[:-1], ends[1:]), np.minimum(ends[:-1], ends[1:]) - inside)
        if beyond.max() <= _MISSED:
            return steps
    return _TIMES


def _pieces(curves: Array, steps: int) -> tuple[Array, Array]:
    """The curves' values within each step, and at the grid times."""
    return curves[:-1].reshape(steps, _TIMES // steps, -1), curves[:: _TIMES // steps, None]
