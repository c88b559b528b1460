"""Decides whether derivatives along the paths are right for a problem.

They are right if a path's value is continuous in the parameters. So every jump must be averaged or smoothed, and every
stop must be a weight.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from emsde._estimators.gradients.directions import Direction
from emsde._estimators.valuation import Valuation
from emsde._geometry.jumps import Jump, is_only_a_kink, piecewise, start_as_present
from emsde._geometry.probing import Probe, lengths, samples_of_all_scales
from emsde._geometry.switches import discontinuous_switches
from emsde._graph.calculus import gradient
from emsde._graph.nodes import GraphTooLarge, Node, Vector
from emsde._graph.traversal import depends, is_opaque, substitute, walk
from emsde._problem.problem import Problem
from emsde._program.differentiation import NotDifferentiable
from emsde._schemes.fitted import UNAVERAGED
from emsde._stages.barrier import Barrier
from emsde._stages.survival import weighable_barriers
from emsde._types import Array


def with_tangents(valuation: Valuation, directions: Sequence[Direction], held: Collection[str] = ()) -> Valuation:
    """The names in `held` do not move. If a term would be missing, NotDifferentiable says why."""
    problem, traits, payoff = valuation.problem, valuation.traits, valuation.payoff
    moving = [*problem.equation.x, *[direction.seed for direction in directions]]
    _require(not is_opaque([*traits.sampled, *traits.conditions, *payoff]), "a function is a black box")
    _require(not traits.discontinuities, ", and ".join(traits.discontinuities))
    for direction in directions:
        _require(direction.name not in problem.settings, f"a function needs {direction.name!r} as a plain number")
    _require(not _has_branch_cut([*traits.sampled, *payoff], problem), "arctan2 jumps")
    _require(next(_moving_jumps(traits.unaveraged, moving, problem), None) is None, UNAVERAGED)

    jumps = list(_moving_jumps(payoff, moving, problem))
    for barrier in weighable_barriers(problem.equation, problem.conditions) or ():
        _require(all(_is_fixed_on(jump, barrier, problem) for jump in jumps), "the payoff jumps along a barrier")
    _require(not jumps or traits.allows_smoothing, "the payoff jumps, and there is a wall or an interface")
    _require(all(_has_noise(jump.margin, problem) for jump in jumps), "the payoff jumps where no noise crosses")
    moved = tuple(None if direction.name in held else direction.seed for direction in directions)
    valuation = replace(valuation, directions=moved, smoothed=frozenset(jump.margin for jump in jumps))
    try:
        valuation.job(1)
    except GraphTooLarge:
        raise NotDifferentiable("the step would grow too long") from None
    return valuation


def _require(holds: bool, obstacle: str) -> None:
    if not holds:
        raise NotDifferentiable(obstacle)


def _moving_jumps(nodes: Vector, moving: Vector, problem: Problem) -> Iterator[Jump]:
    """The jumps of the graphs whose places depend on one of the variables `moving`."""
    dim = problem.dynamics.dim
    jumps = [jump for jump in piecewise(nodes, dim).jumps if depends([jump.margin], moving)]
    return (jump for jump in jumps if not is_only_a_kink(jump, problem.x0[0], problem.first_params))


def _has_branch_cut(nodes: Vector, problem: Problem) -> bool:
    cuts = {node.args[0] for node in walk(nodes) if node.op == "arctan2"}
    switches = discontinuous_switches(nodes, problem.dynamics.dim, problem.first_params) if cuts else []
    return any(switch.margin in cuts for switch in switches)


def _is_fixed_on(jump: Jump, barrier: Barrier, problem: Problem) -> bool:
    """Whether the jump's margin has one value all over the barrier, so that no stopped path lies on its edge."""
    margin = substitute([jump.margin], start_as_present(problem.dynamics.dim))[0]
    slopes = _sampled([*gradient(margin, barrier.here), *barrier.slopes], problem)
    a, b = np.hsplit(slopes[np.isfinite(slopes).all(axis=1)], 2)
    with np.errstate(all="ignore"):
        return not (np.abs((a * b).sum(axis=1)) < (1 - 1e-12) * lengths(a) * lengths(b)).any()


def _has_noise(margin: Node, problem: Problem) -> bool:
    rate = problem.equation.variance_rate(margin)
    return bool((_sampled(substitute([rate], start_as_present(problem.dynamics.dim)), problem) > 0).any())


def _sampled(nodes: Vector, problem: Problem) -> Array:
    dim = problem.dynamics.dim
    return Probe(nodes, dim, problem.first_params)(samples_of_all_scales(dim, 128))
