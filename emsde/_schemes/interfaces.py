"""Finds the surfaces across which the diffusion jumps, and refuses those that no step here can take.

On such an interface the three readings differ. With s the noise across it, the slope of a mean along the normal is
continuous for Ito, and so is s times that slope for Stratonovich, and s^2 times it for flux.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from emsde._geometry.conditions import simplified
from emsde._geometry.jumps import with_plain_switches
from emsde._geometry.probing import Probe, at_time, lengths
from emsde._geometry.staircases import STAIRCASES, own_staircase, staircase_in, thresholds_of
from emsde._geometry.switches import (
    DiscontinuityTest,
    SuspectedJump,
    discontinuous_switches,
    offsets_along,
    steps_in,
    switches_in,
)
from emsde._graph.calculus import gradient
from emsde._graph.equation import Equation
from emsde._graph.functions import dot
from emsde._graph.linear import difference, is_plus_or_minus
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector, state
from emsde._graph.traversal import dependents, depends, is_opaque, substitute, walk
from emsde._messages import show
from emsde._model.dynamics import Dynamics, cached
from emsde._schemes.fitted import FitContext
from emsde._types import Array, Params

# The power of s in that condition.
POWERS = {"ito": 0, "stratonovich": 1, "flux": 2}
# Each listed edge lengthens the step. With more, few paths are near an edge that changes nothing.
_MOST_STAIRS = 16


class _Sides(NamedTuple):
    """At samples of an interface, as (side, sample, ...): the noise of the margin by columns, and the way it leads."""

    samples: Array
    noise: Array
    way: Array
    speed: Array


def interfaces_of(context: FitContext) -> tuple[Node, ...]:
    """The margins of the jumps that noise crosses. A wall or a stop that lies on one keeps paths from crossing it."""
    return tuple(margin for margin in _margins(context) if not is_plus_or_minus(margin, context.closed))


def barriers_on_jumps(context: FitContext) -> tuple[Node, ...]:
    margins = _margins(context)
    return tuple(distance for distance in context.closed if is_plus_or_minus(distance, margins))


def _margins(context: FitContext) -> list[Node]:
    return list(dict.fromkeys(one.margin for params in _nearby(context) for one in _jumps(context.dynamics, params)))


def _nearby(context: FitContext) -> list[Params]:
    """The sets of parameters and one beside them, since a jump that happens to be 0 still has a derivative."""
    first = context.param_sets[0]
    shifts = np.random.default_rng(0).uniform(1e-3, 2e-3, len(first)).tolist()
    beside = {
        name: value + shift * (abs(value) or 1) for (name, value), shift in zip(first.items(), shifts, strict=True)
    }
    return [*context.param_sets, beside]


def before_barriers(equation: Equation, distances: Vector) -> Equation:
    """The equation whose noise goes on beyond these barriers as it is before them, where a step may look."""
    if not distances:
        return equation
    entries = _plain_entries(equation)
    tests = [one for one in steps_in(entries, equation.x) if one.op in ("less", "less_equal")]
    truths = {
        test: float(sign > 0)
        for test, distance, sign in product(tests, distances, (1, -1))
        if difference(test.args[1] - test.args[0], sign * distance).is_zero
    }
    return equation.with_noise_entries(substitute(entries, truths))


def _plain_entries(equation: Equation) -> Vector:
    return simplified(with_plain_switches(equation.noise_entries), splits_parameters=False)


def has_a_surface_term(context: FitContext) -> bool:
    """Whether the model's reading differs from Ito's by more than a drift. It raises if no step can take that term."""
    dynamics, found = context.dynamics, False
    if dynamics.calculus == "ito":
        return False
    margins = interfaces_of(context)
    for params in _nearby(context):
        for jump in _jumps(dynamics, params):
            found |= jump.margin in margins and _checked_term(dynamics, jump.margin, params)
    return found


@cached
def _jumps(dynamics: Dynamics, params: Params) -> list[SuspectedJump]:
    equation = dynamics.equation
    if is_opaque(equation.noise_entries):
        return []
    entries = _plain_entries(equation)
    jumps = [one for one in discontinuous_switches(entries, dynamics.dim, params) if equation.noise_of(one.margin)]
    return [part for jump in jumps for part in _stairs_that_jump(jump, entries, dynamics.dim, params)]


def _stairs_that_jump(jump: SuspectedJump, entries: Vector, dim: int, params: Params) -> list[SuspectedJump]:
    """A staircase's margin leads to its nearest edge. If only a few edges change anything, those are listed."""
    x = state(dim)
    own = [one.node for one in switches_in(entries, x) if one.node.op in STAIRCASES and one.margin is jump.margin]
    staircase = own_staircase(own[0]) if own else staircase_in(jump.margin, x)
    if staircase is None or staircase.edges is not None:
        return [jump]
    thresholds, are_all = thresholds_of(staircase, DiscontinuityTest(entries, dim, params), jump.witnesses, params)
    if not are_all or len(thresholds) > _MOST_STAIRS or not len(jump.witnesses):
        return [jump._replace(margin=_unclipped(jump.margin, x))]
    heights = np.rint(Probe([staircase.argument], dim, params)(jump.witnesses)[:, 0])
    return [SuspectedJump(_unclipped(staircase.argument, x) - k, jump.witnesses[heights == k]) for k in thresholds]


def _unclipped(quantity: Node, x: Vector) -> Node:
    """A clip through which alone the quantity depends on x leaves it flat, and then it gives no distance."""
    moving = dependents([quantity], x)
    for node in reversed(walk([quantity])):
        inner = [arg for arg in node.args if arg in moving]
        if (
            node.op in ("minimum", "maximum")
            and len(inner) == 1
            and not depends(substitute([quantity], {node: 0.5}), x)
        ):
            return _unclipped(substitute([quantity], {node: inner[0]})[0], x)
    return quantity


@cached
def _checked_term(dynamics: Dynamics, margin: Node, params: Params) -> bool:
    (witnesses,) = (one.witnesses for one in _jumps(dynamics, params) if one.margin is margin)
    samples, noise, way, speed = _sides(dynamics.equation, margin, witnesses, params)
    sizes = lengths(noise)
    has_term = lengths(way[1] - way[0]) > 1e-6 * lengths(way).sum(axis=0)
    is_dead = has_term & (sizes.min(axis=0) == 0)
    if dynamics.calculus == "stratonovich":
        _refuse_at(samples, is_dead, "stratonovich", "one side has no noise across the surface", "use Ito's form")
        turns = has_term & ((noise[0] * noise[1]).sum(axis=1) < (1 - 1e-9) * sizes.prod(axis=0))
        reason = "the two sides are crossed by different mixtures of the Brownian motions"
        _refuse_at(samples, turns, "stratonovich", reason, 'use Ito\'s form or "flux"')
    else:
        is_curved = depends(gradient(margin, dynamics.equation.x), dynamics.equation.x)
        reason = "one side has no noise, and the surface is curved or the drift crosses it"
        _refuse_at(
            samples, is_dead & (is_curved | speed.any(axis=0)), "flux", reason, "make that side a wall, with reflect"
        )
    return bool(has_term.any()) or not len(samples)


def _sides(equation: Equation, margin: Node, samples: Array, params: Params) -> _Sides:
    dim, noise, slopes = len(equation.x), equation.noise_of(margin), gradient(margin, [TIME, *equation.x])
    offsets = offsets_along(samples, at_time(0, Probe(slopes[1:], dim, params)(samples)))
    by_columns = [noise.get(j, ZERO) for j in equation.columns]
    probe = Probe([*by_columns, *equation.way_of_noise(margin), dot(slopes, [ONE, *equation.drift])], dim, params)
    values = np.array([probe(samples - offsets), probe(samples + offsets)])
    return _Sides(samples, values[..., : len(by_columns)], values[..., len(by_columns) : -1], values[..., -1])


def _refuse_at(samples: Array, fails: np.ndarray, calculus: str, reason: str, fix: str) -> None:
    if fails.any():
        raise ValueError(
            f'calculus="{calculus}" cannot take the jump of the diffusion at x = '
            f"{show(samples[fails][fails.sum() // 2, 1:])}, because {reason}; {fix}"
        )
