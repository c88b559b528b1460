"""Whether a sample of tangents shows the whole derivative.

Tangents can be right in the mean, and yet rest on paths that no sample meets. Each test here raises NotDifferentiable
with its reason.
"""

from collections.abc import Sequence

import numpy as np

from emsde._estimators.gradients.directions import Direction
from emsde._estimators.measured import Estimator
from emsde._estimators.moments import Moments
from emsde._estimators.rarity import FEWEST_CARRIERS
from emsde._estimators.regularity import is_polynomial, steps_for_stairs
from emsde._estimators.valuation import Valuation
from emsde._geometry.probing import Probe
from emsde._graph.calculus import along
from emsde._graph.nodes import Vector, state
from emsde._problem.pilots import follow
from emsde._problem.problem import Problem
from emsde._program.differentiation import NotDifferentiable
from emsde._types import Array

_PATHS, _CHORDS = 32, 16
# With a tolerance, grids are refined up to this many steps for the sake of a staircase.
_MOST_STEPS_FOR_STAIRS = 1024
# A ramp is steep if it takes up less than one part in this many of the way between two paths.
_STEEP = 256
# After this many halvings of a chord, a ramp cannot be told from a jump.
_HALVINGS = 44
_FEWEST_PATHS_TO_TELL = 400


def require_visible_slopes(valuation: Valuation, estimator: Estimator, steps: int) -> None:
    """Looks along pilot paths for a slope that tangents would miss: that of a fine staircase, or of a steep ramp."""
    problem, payoff, sampled = valuation.problem, valuation.payoff, valuation.traits.sampled
    if is_polynomial([*payoff, *sampled], problem) or _PATHS * steps > estimator.budget.for_pilots().left:
        return
    estimator.budget.spend(_PATHS * steps)
    samples = follow(valuation.job(steps), _PATHS, steps, np.unique(np.linspace(0, steps, _CHORDS + 1).round())).samples
    every, starts, nexts = (part.reshape(-1, samples.shape[2]) for part in (samples, samples[:, :-1], samples[:, 1:]))
    if steps_for_stairs([*payoff, *sampled], problem, every) > (estimator.steps or _MOST_STEPS_FOR_STAIRS):
        raise NotDifferentiable("a step passes several edges of a staircase, and only the nearest two are averaged")
    ends, others = samples[:, -1], np.roll(samples[:, -1], 1, axis=0)
    # The payoff is seen once on each path, so a small sample can miss a wider ramp. Its chords reach into the tails.
    steepness = np.clip((estimator.paths or np.inf) / 16, 16, _STEEP)
    in_payoff = _has_steep_ramp(payoff, problem, 1.5 * ends - 0.5 * others, 1.5 * others - 0.5 * ends, steepness)
    if in_payoff or _has_steep_ramp(sampled, problem, starts, nexts, _STEEP):
        raise NotDifferentiable("a function has a ramp so steep that few paths would meet it")


def _has_steep_ramp(nodes: Vector, problem: Problem, starts: Array, ends: Array, steepness: float) -> bool:
    """Halves each chord toward its larger change. That ends on any ramp or jump, and only a ramp has a slope there."""
    if is_polynomial(nodes, problem):
        return False
    dim, strides = problem.dynamics.dim, ends - starts
    strides[:, 0] = 0
    probe = Probe(nodes, dim, problem.first_params)
    with np.errstate(all="ignore"):
        low, high = probe(starts), probe(starts + strides)
        change = np.nan_to_num(np.abs(high - low), posinf=0)
        scale = np.maximum(change, np.sqrt(np.square(change).mean(axis=0))) + 1e-9 * np.abs(low) + 1e-300
        for halving in range(1, _HALVINGS + 1):
            middle = probe(starts + strides / 2**halving)
            is_later = (np.abs(high - middle) / scale).sum(axis=1) > (np.abs(middle - low) / scale).sum(axis=1)
            starts = starts + is_later[:, None] * strides / 2**halving
            low, high = np.where(is_later[:, None], middle, low), np.where(is_later[:, None], high, middle)
            if 2**halving <= steepness:
                # A square root is steep too, but only a sixteenth of its change is in the first part of 256.
                is_concentrated = np.abs(high - low) > 0.15 * scale
        x, way = state(2 * dim)[:dim], state(2 * dim)[dim:]
        slopes = Probe(along(nodes, x, way), 2 * dim, problem.first_params)(np.hstack([starts, strides[:, 1:]]))
        return bool((is_concentrated & (np.abs(slopes) > steepness * scale)).any())


def require_light_tails(moments: Moments, valuation: Valuation, directions: Sequence[Direction]) -> None:
    """Tangents are products along a path. Over a long run, or in chaos, a few of them carry the mean of all."""
    parts = moments.mean, moments.stderr, valuation.pooled(moments.carriers), moments.nonzero
    mean, stderr, carriers, nonzero = (part.reshape(1 + len(directions), -1) for part in parts)
    # If few paths carry the value too, or most tangents are exactly 0, the cause is a rare event and not growth.
    is_dominated = (carriers[1:] < np.minimum(FEWEST_CARRIERS, carriers[0] / 4)) & (nonzero[1:] > moments.paths / 2)
    is_rough = (stderr[1:] > np.abs(mean[1:]) / 30) & (carriers[1:] > 0)
    fails = (is_dominated & is_rough).any(axis=1) & (moments.paths >= _FEWEST_PATHS_TO_TELL)
    if names := ", ".join(dict.fromkeys(one.name for one, bad in zip(directions, fails, strict=True) if bad)):
        raise NotDifferentiable(f"the tangents in {names} blow up on a few paths, which carry their mean")
