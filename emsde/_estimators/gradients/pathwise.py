"""Decides whether derivatives along the paths are right for a problem.

They are right if a path's value is continuous in the parameters. So every jump must be averaged or smoothed, and every
stop must be a weight.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from emsde._estimators.gradients.directions import Direction
from emsde._estimators.valuation import PAYOFF, RUNNING, running_stages
from emsde._geometry.conditions import HalfSpace
from emsde._geometry.jumps import Jump, is_step, piecewise, start_as_present
from emsde._geometry.kinks import is_only_a_kink
from emsde._geometry.probing import Probe, lengths, samples_of_all_scales
from emsde._geometry.switches import discontinuous_switches
from emsde._graph.calculus import gradient
from emsde._graph.nodes import TIME, GraphTooLarge, Node, Vector
from emsde._graph.traversal import dependents, depends, is_opaque, substitute, walk
from emsde._problem.jobs import path_job
from emsde._problem.problem import Problem, params_of_path
from emsde._program.differentiation import NotDifferentiable
from emsde._stages.survival import half_spaces
from emsde._types import Array, Params


def with_tangents(problem: Problem, directions: Sequence[Direction], held: Collection[str] = ()) -> Problem:
    """The names in `held` do not move. It raises NotDifferentiable with the reason why a term would be missing."""
    equation, seeds = problem.equation, [direction.seed for direction in directions]
    payoff, running = (list(np.ravel(problem.outputs.get(name, []))) for name in (PAYOFF, RUNNING))
    _require(
        not is_opaque([*equation.coefficients, *problem.conditions, *payoff, *running]), "a function is a black box"
    )
    _require(not problem.after_step, "after_step may make paths jump")
    _require(not problem.triggers, "events make paths jump")
    walls = [node for wall in problem.walls for node in (wall.distance, *wall.along)]
    _require(not any(map(is_step, dependents(walls, equation.x))), "a wall or its push jumps")
    for direction in directions:
        _require(direction.name not in problem.settings, f"a function needs {direction.name!r} as a plain number")
    _require(not problem.conditions or problem.weighted_payoff is not None, "the stop cannot act as a weight")
    _require(not (problem.scheme._halvings or problem.scheme._params), "the scheme does not average a jump")
    _require(not _has_branch_cut([*equation.coefficients, *payoff, *running], problem), "arctan2 jumps")

    moving = [*equation.x, *seeds]
    if problem.scheme._averaged_drift is None:
        unaveraged = _jumps_of([*equation.coefficients, *running], problem)
        _require(not any(depends([jump.margin], moving) for jump in unaveraged), "the scheme does not average a jump")
    jumps = [jump for jump in _jumps_of(payoff, problem) if depends([jump.margin], moving)]
    for barrier in half_spaces(equation, problem.conditions) or ():
        _require(all(_is_fixed_on(jump, barrier, problem) for jump in jumps), "the payoff jumps along a barrier")
    _require(not (jumps and problem.walls), "the payoff jumps, and there are walls")
    for jump in jumps:
        _require(_has_noise(jump.margin, problem), "the payoff jumps where no noise crosses")
    moved = tuple(None if direction.name in held else direction.seed for direction in directions)
    problem = replace(problem, directions=moved, smoothed_margins=frozenset(jump.margin for jump in jumps))
    try:
        path_job(problem, 1, running_stages(problem))
    except GraphTooLarge:
        raise NotDifferentiable("the step would grow too long") from None
    return problem


def _require(holds: bool, obstacle: str) -> None:
    if not holds:
        raise NotDifferentiable(obstacle)


def _params(problem: Problem) -> Params:
    return params_of_path(problem.shared, problem.varying, 0)


def _jumps_of(nodes: Vector, problem: Problem) -> Iterator[Jump]:
    dim = problem.dynamics.dim
    return (jump for jump in piecewise(nodes, dim).jumps if not is_only_a_kink(jump, dim, _params(problem)))


def _has_branch_cut(nodes: Vector, problem: Problem) -> bool:
    cuts = {node.args[0] for node in walk(nodes) if node.op == "arctan2"}
    switches = discontinuous_switches(nodes, problem.dynamics.dim, _params(problem)) if cuts else []
    return any(switch.margin in cuts for switch in switches)


def _is_fixed_on(jump: Jump, barrier: HalfSpace, problem: Problem) -> bool:
    """Whether the jump's margin has one value all over the barrier, so that no stopped path lies on its edge."""
    place = [TIME, *problem.equation.x]
    margin = substitute([jump.margin], start_as_present(problem.dynamics.dim))[0]
    slopes = _sampled([*gradient(margin, place), *gradient(barrier.distance, place)], problem)
    a, b = np.hsplit(slopes[np.isfinite(slopes).all(axis=1)], 2)
    with np.errstate(all="ignore"):
        return not (np.abs((a * b).sum(axis=1)) < (1 - 1e-12) * lengths(a) * lengths(b)).any()


def _has_noise(margin: Node, problem: Problem) -> bool:
    rate = problem.equation.variance_rate(margin)
    return bool((_sampled(substitute([rate], start_as_present(problem.dynamics.dim)), problem) > 0).any())


def _sampled(nodes: Vector, problem: Problem) -> Array:
    dim = problem.dynamics.dim
    return Probe(nodes, dim, _params(problem))(samples_of_all_scales(dim, 128))
