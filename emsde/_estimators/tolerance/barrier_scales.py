"""Two time scales that lie along a barrier. A step takes a barrier for flat, and puts a touch on its own chord.

A sample's *foot* is the place on the barrier that Newton's method leads to from there. Each coordinate is measured by
how far it moves, so that its unit does not matter.
"""

import math

import numpy as np

from emsde._geometry.probing import Probe, at_time
from emsde._graph.nodes import Vector, state
from emsde._graph.traversal import depends, is_opaque
from emsde._problem.problem import Problem
from emsde._stages.barrier import Barrier
from emsde._types import Array

_DRAWS, _NEWTON_STEPS = 8, 100
# Moves last for the span, for a quarter of it, and so on. A scale lies between two such times, and the shorter counts.
_SHORTER, _TIMES = 4, 24
# A foot lies beyond the barrier by this share of the start's distance, so that a payoff sees the stop.
_BEYOND = 1e-6
# A normal has turned if it has changed by this share of its length.
_TURNED = 0.8


def times_to_turn(barrier: Barrier, problem: Problem, samples: Array) -> Array:
    """For each sample, the time in which a move from its foot turns the normal.

    For a ball that is about (radius / sigma)^2, or the radius over the speed.
    """
    dim = problem.dynamics.dim
    if not depends(barrier.slopes[1:], problem.equation.x):
        return np.full(len(samples), math.inf)
    feet, normals_at = _feet(barrier, problem, samples), Probe(barrier.slopes[1:], dim, problem.shared)
    times, moves = _moves(problem, feet)
    places = feet + np.pad(moves, [(0, 0), (0, 0), (0, 0), (1, 0)])
    normals, moved = normals_at(feet), normals_at(places.reshape(-1, 1 + dim)).reshape(moves.shape)
    with np.errstate(all="ignore"):
        weights = np.square(np.nan_to_num(moves)).mean(axis=(1, 2))[:, None]
        changes = (weights * np.square(moved - normals).mean(axis=1)).sum(axis=2)
        has_turned = changes > _TURNED**2 * (weights * np.square(normals)).sum(axis=2)
    return np.array(np.where(has_turned, times[:, None], math.inf).min(axis=0)) / _SHORTER


def time_to_feel_the_place(barrier: Barrier, problem: Problem, payoff: Vector, start: Array) -> float:
    """The time in which the start's foot moves far enough for half of the payoff's change along the barrier."""
    equation, dim = problem.equation, problem.dynamics.dim
    if dim == 1 or not equation.columns or not depends(payoff, equation.x) or is_opaque(payoff):
        return math.inf
    times, moves = _moves(problem, start[None])
    places = np.vstack([start, at_time(start[0], start[1:] + moves.reshape(-1, dim))])
    feet, paid = _feet(barrier, problem, places), Probe(payoff, dim, problem.shared)
    values = np.where(np.isfinite(feet).all(axis=1, keepdims=True), paid(feet), np.nan)
    with np.errstate(all="ignore"):
        along, across = (
            np.nan_to_num(np.abs(part), posinf=0)[1:].reshape(*moves.shape[:2], -1).mean(axis=1)
            for part in (values - values[0], values - paid(places))
        )
        # Feet are not quite on the barrier, so a little of the change across it shows along it too.
        along *= along > np.maximum(100 * _BEYOND * across, 1e-9 * np.abs(values[0]))
    is_felt = along > along.max(axis=0) / 2
    return float(times[is_felt.any(axis=1)].min(initial=math.inf)) / _SHORTER


def _moves(problem: Problem, samples: Array) -> tuple[Array, Array]:
    """Some times, and Euler's steps of those lengths and their opposites, as (times, draws, samples, coordinates)."""
    equation, dim = problem.equation, problem.dynamics.dim
    normals = state(dim + equation.noise_dim)[dim:]
    probe = Probe([*equation.drift, *equation.move_by(dict(enumerate(normals)))], dim + len(normals), problem.shared)
    draws = np.random.default_rng(0).standard_normal((_DRAWS * len(samples), len(normals)))
    draws /= np.sqrt(np.square(draws).mean(axis=0))
    drifts, kicks = np.hsplit(probe(np.hstack([np.tile(samples, (_DRAWS, 1)), draws])), 2)
    times = (problem.end - problem.start) / _SHORTER ** np.arange(float(_TIMES))
    with np.errstate(all="ignore"):
        moves = times[:, None, None] * drifts + np.sqrt(times)[:, None, None] * kicks
    return times, np.hstack([moves, -moves]).reshape(len(times), -1, len(samples), dim)


def _feet(barrier: Barrier, problem: Problem, samples: Array) -> Array:
    """Unlike `Barrier.foot`, this damps its steps, so it serves far samples too. It gives NaN where it fails.

    The first sample is the start, which may lie on a wall.
    """
    probe = Probe([barrier.distance, *barrier.slopes[1:]], problem.dynamics.dim, problem.shared)
    feet, values, damping = samples, probe(samples), np.ones((len(samples), 1))
    with np.errstate(all="ignore"):
        target = -_BEYOND * (values[0, 0] or np.median(values[:, 0]))
        variances = np.where(np.ptp(samples[:, 1:], axis=0) > 0, samples[:, 1:].var(axis=0), 1)
        for _ in range(_NEWTON_STEPS):
            gap, slopes, way = values[:, :1] - target, values[:, 1:], variances * values[:, 1:]
            if not (np.abs(gap) > abs(target) / 1024).any():
                break
            tried = feet - np.pad(damping * gap * way / (slopes * way).sum(axis=1)[:, None], [(0, 0), (1, 0)])
            there = probe(tried)
            is_nearer = np.abs(there[:, :1] - target) < np.abs(gap)
            feet, values = np.where(is_nearer, tried, feet), np.where(is_nearer, there, values)
            damping = np.where(is_nearer, np.minimum(2 * damping, 1), damping / 4)
        return np.where(np.abs(values[:, :1] - target) <= abs(target) / 1024, feet, np.nan)
