"""What can be known of a problem before sampling: which grids are too coarse to mean anything, and what can vary."""

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from emsde._estimators.valuation import Valuation
from emsde._estimators.values import RUNNING
from emsde._geometry.probing import Probe, at_time
from emsde._graph.intervals import enclose, interval
from emsde._graph.nodes import TIME, Node, Vector
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import bind, dependents, depends, is_opaque, walk
from emsde._problem.jobs import path_job
from emsde._problem.pilots import follow
from emsde._problem.problem import Problem
from emsde._problem.stability import PILOT_PATHS, has_slope, longest_stable_step
from emsde._run.budget import Budget
from emsde._schemes.euler import FITTED_EULER
from emsde._schemes.traits import CHANCE, Traits
from emsde._types import Array

_CHORD_PATHS, _CHORDS, _HALVINGS = 64, 64, 5
_SHARE_TO_SEE = 0.7
_POLYNOMIAL = ("variable", "add", "subtract", "multiply", "negative", "square")
_TIMES = 2**14
# A jump in time is placed only to within a step, and its corrections may all be 0 by chance up to any grid. So a
# problem that is not smooth in time gets at least this many steps.
_STEPS_FOR_ROUGH_TIME = 1024


def stable_steps(valuation: Valuation, budget: Budget, steps: int, most: int) -> int | None:
    """The first doubling of `steps` at which a step twice as long would still be stable, if that is at most `most`."""
    problem = valuation.problem
    if valuation.traits.allows_stiff_steps or not has_slope(problem.dynamics):
        return steps
    if problem.scheme.halvings:
        # The coarse steps are the ones at risk, and an even run of them has a known cost.
        valuation = replace(valuation, problem=replace(problem, scheme=FITTED_EULER))
    while True:
        if steps > most or PILOT_PATHS * steps > budget.for_pilots().left:
            return None
        budget.spend(PILOT_PATHS * steps)
        longest = longest_stable_step(problem, valuation.job(steps), followed_steps=steps, safety=2)
        if longest is None:
            return steps
        # Where paths have blown up, the slopes there overstate what is needed, so the search goes on in stages.
        shortfall = 2 * (problem.end - problem.start) / steps / longest
        steps *= 2 ** min(max(math.ceil(math.log2(shortfall)), 1), 3)


def steps_to_resolve(valuation: Valuation, budget: Budget, stable: int) -> tuple[int, int]:
    """The fewest steps that do not step over what the problem's functions do in time, and the same in space.

    Coarser grids can all miss a short pulse or a narrow strip. They then agree with each other, and are all wrong.
    """
    problem, nodes = valuation.problem, list(valuation.traits.sampled)
    in_time = _steps_for_time(problem, [*nodes, *valuation.traits.conditions])
    return in_time, _steps_for_space(problem, budget, nodes, stable)


def _steps_for_space(problem: Problem, budget: Budget, nodes: list[Node], stable: int) -> int:
    """Looks along the chords between states on some paths, more and more finely, until most variation has been seen.

    Noise moves a path by sqrt(h), so cutting the chords into k pieces stands for k^2 times the steps.
    """
    steps = max(stable, _CHORDS)
    in_state = dependents(nodes, problem.equation.x)
    is_polynomial = all(node.op in _POLYNOMIAL for node in in_state)
    nodes = [node for node in nodes if node in in_state]
    if is_polynomial or is_opaque(nodes) or _CHORD_PATHS * steps > budget.for_pilots().left:
        return 1
    budget.spend(_CHORD_PATHS * steps)
    positions = np.arange(_CHORDS + 1.0) * (steps // _CHORDS)
    samples = follow(path_job(replace(problem, scheme=FITTED_EULER), steps), _CHORD_PATHS, steps, positions).samples
    times, states = samples[0, :-1, 0], samples[:, :, 1:]
    probe = Probe(nodes, problem.dynamics.dim, problem.shared)
    fractions = np.linspace(0, 1, 2**_HALVINGS + 1)[:, None, None]
    variations = np.zeros((_HALVINGS + 1, len(nodes)))
    with np.errstate(all="ignore"):
        for group in np.array_split(states, min(problem.dynamics.dim * len(nodes) // 16 + 1, _CHORD_PATHS)):
            starts, chords = (
                group[:, :-1].reshape(-1, group.shape[2]),
                np.diff(group, axis=1).reshape(-1, group.shape[2]),
            )
            points = (starts + fractions * chords).reshape(-1, group.shape[2])
            values = probe(at_time(np.resize(times, len(points)), points)).reshape(len(fractions), -1, len(nodes))
            values = np.where(np.isfinite(values).all(axis=0), values, 0)
            for k in range(_HALVINGS + 1):
                variations[k] += np.abs(np.diff(values[:: 2 ** (_HALVINGS - k)], axis=0)).sum(axis=(0, 1))
    halvings = int((variations < _SHARE_TO_SEE * variations[-1]).any(axis=1).sum())
    return _CHORDS * 4**halvings if halvings else 1


def _steps_for_time(problem: Problem, nodes: list[Node]) -> int:
    equation = problem.equation
    in_time = dependents(nodes, [TIME])
    nodes = [node for node in nodes if node in in_time]
    if not nodes:
        return 1
    if is_opaque(nodes):
        return _STEPS_FOR_ROUGH_TIME
    # A condition on the time may matter only at states far from the start, so each one is examined by itself too.
    in_state = dependents(nodes, equation.x)
    nodes += [node for node in walk(nodes) if node.op in COMPARISONS and node in in_time and node not in in_state]
    probe, times = (
        Probe(nodes, problem.dynamics.dim, problem.shared),
        np.linspace(problem.start, problem.end, _TIMES + 1),
    )
    x0 = problem.x0[0]
    states = [x0, x0 + (1 + np.abs(x0)) * np.sin(1.0 + np.arange(len(x0)))]
    return max(_steps_for_curves(probe(at_time(times, np.tile(x, (len(times), 1))))) for x in states)


def _steps_for_curves(curves: Array) -> int:
    """`curves` has a row for each time on a fine grid."""
    curves = np.nan_to_num(curves, nan=0, posinf=0, neginf=0)
    height = np.ptp(curves, axis=0)
    curves = curves[:, height > 0] / height[height > 0]
    for steps in 2 ** np.arange(_TIMES.bit_length() - 1):
        inside = curves[:-1].reshape(steps, _TIMES // steps, curves.shape[1])
        ends = curves[:: _TIMES // steps, None]
        if steps < _STEPS_FOR_ROUGH_TIME:
            fractions = np.arange(inside.shape[1])[:, None] / inside.shape[1]
            missed = np.abs(inside - ends[:-1] - fractions * np.diff(ends, axis=0))
        else:
            # From here on, only a feature that lies wholly between two grid times counts.
            missed = np.maximum(inside - np.maximum(ends[:-1], ends[1:]), np.minimum(ends[:-1], ends[1:]) - inside)
        if missed.max(initial=0) <= 0.02:
            return int(steps)
    return _TIMES


def possible_spread(valuation: Valuation) -> Array:
    """For each entry of the value, a bound on how far apart two paths can be. It is 0 if noise cannot reach it."""
    problem = valuation.problem
    random = _random_variables(valuation.traits, problem.equation.x)
    box = {TIME: interval(problem.start, problem.end)}
    spreads: list[Array] = []
    for name, nodes in problem.outputs.items():
        bounds = enclose(bind(list(nodes.flat), problem.shared), box)
        is_random = np.array([depends([node], random) for node in nodes.flat])
        widths = np.array([bound.high - bound.low for bound in bounds])
        if name == RUNNING:
            if TIME in random:
                is_random[:], widths = True, np.array([2 * bound.size for bound in bounds])
            widths = widths * (problem.end - problem.start)
        spreads.append(np.where(is_random, np.nan_to_num(widths, nan=np.inf, posinf=np.inf), 0))
    return reduce(np.add, spreads)


def _random_variables(traits: Traits, x: Vector) -> set[Node]:
    """The coordinates that chance reaches. If it reaches the time of a path's end, it reaches all of them."""
    random = {CHANCE}
    while TIME not in random:
        reached = dependents([cause for _, cause in traits.influences], random)
        more = {target for target, cause in traits.influences if cause in reached} - random
        if not more:
            return random
        random |= more
    return {TIME, *x}
