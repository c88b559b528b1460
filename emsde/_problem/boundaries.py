"""Traces a call's walls, and decides whether Brownian bridges can follow its boundaries.

A bridge needs a smooth distance to each boundary, and sees only that boundary's near side. If one wall, stop or `when`
does not suit that, rays follow them all.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emsde._geometry.clearance import clearances_of
from emsde._geometry.conditions import atoms, simplified
from emsde._geometry.probing import samples_of_all_scales
from emsde._geometry.staircases import STAIRCASES
from emsde._geometry.switches import discontinuous_switches
from emsde._graph.equation import Equation
from emsde._graph.evaluation import evaluate
from emsde._graph.functions import any_of, dot, sqrt
from emsde._graph.intervals import enclose, interval
from emsde._graph.nodes import Node, Vector, state
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import bind, dependents, depends, is_opaque, substitute, walk
from emsde._messages import brief
from emsde._model.dynamics import Dynamics, cached
from emsde._problem.call_tracer import CallTracer, listed
from emsde._problem.events import Reflection
from emsde._problem.problem import Problem
from emsde._stages.barrier import Barrier, barriers_of_union, signed_barriers
from emsde._stages.reflection import Face
from emsde._stages.walls import Wall
from emsde._stages.when import WhenTrigger
from emsde._tracing import shapes
from emsde._tracing.branches import Field
from emsde._types import Array, Params

_SAMPLES = 256
_ALGEBRAIC = ("variable", "add", "subtract", "multiply", "negative", "square", "sqrt", "absolute")


def read_walls(reflect: object, tracer: CallTracer) -> tuple[Wall, ...]:
    walls = []
    for given in listed(reflect):
        reflection = given if isinstance(given, Reflection) else Reflection(given)
        condition = tracer.trace(reflection.where, shapes.condition("reflect", tracer.dim)).item()
        if not condition.is_boolean or is_opaque([condition]) or not _has_a_side(condition, tracer.dim):
            raise ValueError(
                "reflect needs traceable inequalities in the state that mark the forbidden side, as in "
                f"`lambda t, x: x[0] <= 0`, or `mask[int(x[0]), int(x[1])] == 1`. This is {brief(reflection.where)}"
            )
        along = () if reflection.along is None else tracer.trace(reflection.along, shapes.vector("along", tracer.dim))
        if is_opaque(along):
            raise ValueError("along is a black box, but has to be traced; write it with NumPy's functions")
        walls.append(Wall(condition, tuple(along)))
    return tuple(walls)


def _has_a_side(condition: Node, dim: int) -> bool:
    return any(node.op in ("less", "less_equal", *STAIRCASES) for node in dependents([condition], state(dim)))


def with_boundaries(problem: Problem, fields: Sequence[Field]) -> Problem:
    """The problem with the faces of its walls, or else with what its rays need."""
    conditions = (*problem.conditions, *[one.condition for one in problem.triggers if isinstance(one, WhenTrigger)])
    if not conditions and not problem.walls:
        return problem
    if (faces := _faces(problem.dynamics, problem.walls, conditions, problem.first_params)) is not None:
        return replace(problem, faces=faces)
    every, span = [*conditions, *[wall.forbidden for wall in problem.walls]], interval(problem.start, problem.end)
    read = set(walk(every))
    clearances = clearances_of(
        [field for field in dict.fromkeys(fields) if field.value in read], every, span, problem.shared
    )
    return replace(problem, faces=None, clearances=clearances)


@cached
def _faces(
    dynamics: Dynamics, walls: tuple[Wall, ...], conditions: tuple[Node, ...], params: Params
) -> tuple[Face, ...] | None:
    """The smooth pieces of the walls, or None if rays are needed. `conditions` are those of the stops and events."""
    equation, faces = dynamics.equation, []
    if any(_hides_its_edge(atom, equation, params) for atom in atoms(simplified(conditions))):
        return None
    others = signed_barriers(equation, conditions) if walls else []
    for owner, wall in enumerate(walls):
        barriers = barriers_of_union(equation, simplified([wall.forbidden], splits_parameters=False, widest=np.inf))
        if not barriers or not all(_bounds_a_convex_room(barrier, params) for barrier in barriers):
            return None
        for barrier in barriers:
            slopes = barrier.slopes[1:]
            length = sqrt(dot(slopes, slopes))
            normal = tuple(slope / length for slope in slopes)
            followers = tuple(other for other in others if _runs_along(other, barrier, params))
            faces.append(Face(barrier, wall.along or normal, owner, followers, _window(conditions, followers, barrier)))
    return tuple(faces)


def _has_pieces(nodes: Vector, moving: Vector) -> bool:
    return any(node.op in (*STAIRCASES, *COMPARISONS) for node in dependents(nodes, moving))


def _hides_its_edge(atom: Node, equation: Equation, params: Params) -> bool:
    """Whether the comparison reads data in such a way that its margin does not tell how far the edge is.

    It does tell for a height above a curve, as in x[0] >= np.interp(x[1], ...), unless noise crosses a cliff of that.
    """
    if is_opaque([atom]) or not _has_pieces(atom.args, equation.moving):
        return False
    barrier = Barrier.of(equation, atom)
    if not _is_a_height(barrier, params):
        return True
    cliffs = discontinuous_switches([barrier.distance], len(equation.x), params)
    return any(equation.noise_of(cliff.margin) for cliff in cliffs)


def _is_a_height(barrier: Barrier, params: Params) -> bool:
    """Whether the distance only rises, or only falls, along some coordinate."""
    slopes = [slope for slope in barrier.slopes[1:] if not slope.is_zero]
    if not all(depends([slope], barrier.equation.x) for slope in slopes):
        return True
    return any(bound.low > 0 or bound.high < 0 for bound in enclose(bind(slopes, params), {}))


def _bounds_a_convex_room(barrier: Barrier, params: Params) -> bool:
    """Only then can a step not pass through the wall. Samples decide it for formulas that can hide no narrow bump."""
    x = barrier.equation.x
    if not depends([barrier.distance], x) or _has_pieces([barrier.distance], x):
        return False
    is_on_a_line = len(barrier.equation.coordinates_in([barrier.distance])) == 1
    if not depends(barrier.slopes[1:], x) or (is_on_a_line and _is_a_height(barrier, params)):
        return True
    moving = dependents([barrier.distance], x)
    if any(node.op not in _ALGEBRAIC and (node.op != "divide" or node.args[1] in moving) for node in moving):
        return False
    samples = samples_of_all_scales(len(x), _SAMPLES)
    others = np.column_stack([samples[:, 0], np.roll(samples[:, 1:], 1, axis=0)])
    a, b, middle = (
        _values(barrier.distance, barrier, one, params) for one in (samples, others, (samples + others) / 2)
    )
    return not (middle < (a + b) / 2 - 1e-9 * (np.abs(a) + np.abs(b))).any()


def _runs_along(barrier: Barrier, wall: Barrier, params: Params) -> bool:
    """Whether the barrier is parallel to much of the wall, and has its set on the same side."""
    own, theirs = barrier.slopes[1:], wall.slopes[1:]
    cosine = dot(own, theirs) / sqrt(dot(own, own) * dot(theirs, theirs))
    if cosine.is_constant:
        return bool(cosine.value > 0.999)
    samples = samples_of_all_scales(len(own), _SAMPLES)
    return bool(np.mean(_values(wall.at([cosine], wall.foot(wall.here))[0], wall, samples, params) > 0.999) > 0.25)


def _window(conditions: Vector, followers: tuple[Barrier, ...], wall: Barrier) -> Node:
    """Whether a condition holds at the point of the wall that is nearest to the state, if it has a barrier there."""
    sides = {one.comparison: float(one.holds is one.comparison) for one in followers}
    on_wall = [one for one in simplified(conditions) if depends([one], sides)]
    return wall.at(substitute([any_of(on_wall)], sides), wall.foot(wall.here))[0]


def _values(node: Node, barrier: Barrier, samples: Array, params: Params) -> Array:
    (bound,) = bind([node], params)
    values = evaluate([bound], dict(zip(barrier.here, samples.T, strict=True)), len(samples))
    return np.broadcast_to(values[bound], len(samples))
