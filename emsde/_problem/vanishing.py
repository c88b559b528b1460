"""Warns of a wall, a stop or an event that lies where a square root in the noise vanishes.

A bridge takes the noise to be constant over a step. At such a place it sees far too many touches, or too few.
"""

import numpy as np

from emsde._geometry.probing import Probe
from emsde._graph.nodes import Node, Vector
from emsde._graph.traversal import is_opaque, substitute
from emsde._problem.pilots import free_paths
from emsde._problem.problem import Problem
from emsde._schemes.roots import roots_of
from emsde._stages.barrier import signed_barriers
from emsde._stages.when import WhenTrigger

_WALL = (
    "a wall lies where the noise of x[{}] vanishes, and pushes paths far too much at any usable step; "
    "remove the wall and use Bridged(), which keeps that coordinate inside"
)
_STOP = (
    "a stop or an event lies where the noise of x[{}] vanishes, so its bias falls very slowly with the step; "
    "move it to where there is noise"
)


def barriers_at_roots(problem: Problem) -> list[str]:
    walls = [wall.forbidden for wall in problem.walls]
    stops = [*problem.conditions, *[one.condition for one in problem.triggers if isinstance(one, WhenTrigger)]]
    if not walls and not stops:
        return []
    equation, cautions = problem.equation, []
    for i, ends in roots_of(problem.dynamics, [problem.first_params]):
        for end in ends:
            at_wall, at_stop = (_lies_at(end, i, conditions, problem) for conditions in (walls, stops))
            # An end that has no drift holds paths anyway, and there a stop is of order 1.
            at_stop = at_stop and not _vanishes_at(end, i, equation.drift[i], problem)
            if (at_wall or at_stop) and _is_approached(end, i, problem):
                cautions.append((_WALL if at_wall else _STOP).format(i))
    return list(dict.fromkeys(cautions))


def _lies_at(end: Node, i: int, conditions: Vector, problem: Problem) -> bool:
    return any(_vanishes_at(end, i, one.distance, problem) for one in signed_barriers(problem.equation, conditions))


def _vanishes_at(end: Node, i: int, node: Node, problem: Problem) -> bool:
    """Whether the graph is far smaller at the end than a unit away from it."""
    x = problem.equation.x[i]
    if is_opaque([node]):
        return False
    values = [substitute([node], {x: end + offset})[0] for offset in (1e-12, -1e-12, 1, -1)]
    start = np.r_[problem.start, problem.x0[0]][None]
    sizes = np.abs(Probe(values, problem.dynamics.dim, problem.first_params)(start)[0])
    return bool(np.fmin(*sizes[:2]) <= 1e-6 * np.fmax(*sizes[2:]))


def _is_approached(end: Node, i: int, problem: Problem) -> bool:
    """Whether some pilot path comes within the noise of a short step, or fails under a bare root."""
    x, samples = problem.equation.x[i], free_paths(problem, problem.first_params)
    reach = problem.equation.variance_rate(x) * ((problem.end - problem.start) / 1024)
    is_clear = Probe([((x - end) ** 2 > reach) & (reach > 0)], problem.dynamics.dim, problem.first_params)
    return not is_clear(samples.reshape(-1, samples.shape[2])).all()
