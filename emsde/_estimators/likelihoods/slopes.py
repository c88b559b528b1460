"""The derivatives of a likelihood by bridges: along the paths if those are continuous, or else by differences."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from emsde._estimators.gradients.directions import Direction, size_of
from emsde._estimators.gradients.pathwise import with_tangents
from emsde._estimators.ladder import FINER
from emsde._estimators.likelihoods.bridges import Densities
from emsde._estimators.likelihoods.whole_state import Crossings, WholeState
from emsde._estimators.valuation import Valuation
from emsde._geometry.probing import Probe
from emsde._problem.problem import Problem
from emsde._program.differentiation import NotDifferentiable
from emsde._stages.tangents import Tangents
from emsde._types import Array

# A shift should change the term that it changes most by about this much. The bias is then of its square.
_CHANGE, _FIRST_SHIFT, _TRIES = 0.03, 1e-3, 4
_PILOT_STEPS, _PILOT_PATHS = 8, 32


def add_slopes(
    method: WholeState, directions: Sequence[Direction], shifted: Callable[[Direction, float], Problem]
) -> None:
    """Sets the method up so that each of its runs gives the derivatives too."""
    problem, seeds = method.setting.problem, tuple(one.seed for one in directions)
    try:
        with_tangents(Valuation(problem), directions)
        if Tangents((), seeds).groups == 1:
            method.directions = seeds
            method.job(problem, 1, np.zeros(1, int))
            return
    except NotDifferentiable:
        method.directions = ()
    with warnings.catch_warnings(action="ignore"):
        differences = [_difference(method, one, shifted) for one in directions]
    method.shifted = [one for pair, _ in differences for one in pair]
    method.slopes = np.zeros((len(method.slopes), len(directions), 1 + len(method.shifted)))
    for k, (_, factors) in enumerate(differences):
        method.slopes[:, k, [0, 2 * k + 1, 2 * k + 2]] = factors


def _difference(
    method: WholeState, direction: Direction, shifted: Callable[[Direction, float], Problem]
) -> tuple[list[Problem], Array]:
    """The problems above and below, and for each gap the factors of the weights: unshifted, above and below."""
    size = size_of(direction, method.setting.problem) or 1.0
    pilot, shift = WholeState(method.setting, method.max_steps), _FIRST_SHIFT * size
    for _ in range(_TRIES):
        pair = [shifted(direction, side * shift) for side in (1, -1)]
        # The density jumps where an observation crosses an interface, so that side is left out for it.
        above, below = (
            1.0 * (_sides(method, one) == _sides(method, method.setting.problem)).all(axis=1) for one in pair
        )
        factors = np.column_stack([below - above, above, -below]) / (shift * np.maximum(above + below, 1))[:, None]
        pilot.shifted, pilot.slopes = pair, factors[:, None]
        change = shift * np.abs(pilot.run_once(_PILOT_STEPS, _PILOT_PATHS).densities.terms[:, 1]).max()
        if not change > 0 or _CHANGE / 3 < change < 3 * _CHANGE or (change < _CHANGE and shift >= size / 50):
            break
        shift = min(shift * _CHANGE / change, size / 50)
    return pair, factors


def _sides(method: WholeState, problem: Problem) -> Array:
    points = np.column_stack([method.times, method.states])[1:]
    if not problem.scheme.interfaces:
        return points[:, :0]
    return np.sign(Probe(problem.scheme.interfaces, problem.dynamics.dim, problem.shared)(points))


def slopes_of(method: WholeState, sample: Crossings) -> tuple[Array, Array]:
    """The derivatives and their errors. With a tolerance those cover the bias, whose order is 1/2 at a threshold."""

    def totals(densities: Densities) -> Array:
        return np.array(densities.terms[:, 1:].sum(axis=0))

    slopes, errors = totals(sample.densities), sample.densities.errors[1:]
    if method.shifted:
        errors = np.hypot(errors, _CHANGE / 4 * np.abs(sample.densities.terms[:, 1:]).max(axis=0))
    if len(method.samples) == 3:
        earlier, later = np.abs(np.diff([totals(one.densities) for one in method.samples], axis=0))
        ratio = FINER ** (method.order if method.order >= 2 else min(method.order, 0.5))
        errors = np.hypot(errors, np.maximum(earlier / FINER**method.order, later) / (ratio - 1))
    elif method.samples:
        errors = errors + np.inf
    return slopes, np.where(np.isfinite(slopes) & (method.doubt(sample) is None), errors, np.inf)
