"""The leaps that an event can make a common path take, and their chances.

A leap is an event's firing, a jump of its map in a draw, or a draw that goes straight to the target. No score sees one
coming, so splitting meets it no sooner than plain sampling would. Until then, only its own chance bounds what it adds.
"""

import math

import numpy as np

from emsde._estimators.valuation import Valuation
from emsde._geometry.jumps import is_only_a_kink, piecewise, start_as_present
from emsde._geometry.probing import Probe
from emsde._graph.functions import any_of
from emsde._graph.nodes import ONE, Node, state
from emsde._graph.traversal import bind, depends, is_opaque, substitute
from emsde._problem.pilots import follow
from emsde._problem.problem import Problem
from emsde._stages.samplers import in_normals
from emsde._stages.triggers import Trigger
from emsde._types import Array

_PATHS, _TIMES = 15, 32
# The values that a normal is given, and the tails beyond them.
_NORMALS = np.arange(-96, 97) / 8
_TAILS = np.array([math.erfc(abs(z) / math.sqrt(2)) / 2 for z in _NORMALS])


def chances_of_leaps(valuation: Valuation, targets: int, steps: int) -> list[float]:
    """The chances are those for the median pilot path, over the whole span."""
    problem = valuation.problem
    triggers = [(one, one.rate) for one in problem.triggers if one.rate is not None and not is_opaque([one.rate])]
    if not triggers:
        return []
    samples, is_running, _ = follow(valuation.job(steps), _PATHS, steps, np.linspace(0, steps, _TIMES + 1)[:-1].round())
    points, chances = samples.reshape(-1, samples.shape[2]), []
    for trigger, rate in triggers:
        rates = Probe([rate], problem.dynamics.dim, problem.shared)(points)[:, 0]
        leaps, draws = _leaps_of(trigger, problem, targets)
        for leap in leaps:
            at_points = np.nan_to_num(rates * _chances(leap, points, draws)).reshape(is_running.shape)
            chances.append(float(np.median((is_running * at_points).mean(axis=1))) * (problem.end - problem.start))
    return chances


def _leaps_of(trigger: Trigger, problem: Problem, targets: int) -> tuple[list[Node], int]:
    """The conditions for the leaps, and the number of the map's draws. Each is a normal, in a further coordinate."""
    if is_opaque(trigger.values):
        return [ONE], 0
    hits = substitute([any_of(problem.conditions[:targets])], trigger.changed(problem.equation))[0]
    dim = problem.dynamics.dim
    (hits, *values), draws = in_normals(bind([hits, *trigger.values], problem.shared), dim)
    sides = [
        substitute([jump.is_above], start_as_present(dim + draws))[0]
        for jump in piecewise(values, dim + draws).jumps
        if depends([jump.margin], state(dim + draws)[dim:])
        and not is_only_a_kink(jump, np.r_[problem.x0[0], np.ones(draws)], {})
    ]
    return [leap for leap in (ONE, hits, *sides, *[~side for side in sides]) if not is_opaque([leap])], draws


def _chances(condition: Node, points: Array, draws: int) -> Array:
    """At each point, the largest tail of one draw in which the condition holds, with the other draws at 0."""
    dim = points.shape[1] - 1
    holds, medians = Probe([condition], dim + draws, {}), np.pad(points, [(0, 0), (0, draws)])
    chances = holds(medians)[:, 0]
    for i, normal in enumerate(state(dim + draws)):
        if i >= dim and depends([condition], [normal]):
            rows = medians.repeat(len(_NORMALS), axis=0)
            rows[:, 1 + i] = np.tile(_NORMALS, len(points))
            chances = np.maximum(chances, (holds(rows).reshape(len(points), -1) * _TAILS).max(axis=1))
    return chances
