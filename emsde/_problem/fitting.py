"""Fits a scheme to a problem. If the scheme needs to know where paths go, a pilot run comes first."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from emsde._graph.nodes import bounded_growth, most_nodes
from emsde._messages import warn
from emsde._model.dynamics import Dynamics, cached
from emsde._problem.arguments import read_seed
from emsde._problem.jobs import path_job
from emsde._problem.problem import Problem
from emsde._schemes.euler import EULER, Euler
from emsde._schemes.scheme import FitContext, Scheme, as_scheme
from emsde._types import Array, Params

_PILOT_PATHS = 64
_PILOT_STEPS, _PILOT_SAVES = 2048, 64


def with_scheme(problem: Problem, scheme: object) -> Problem:
    """The same problem, stepped by the given scheme."""
    if type(scheme) is Euler and problem.scheme is EULER:
        return problem
    with bounded_growth(most_nodes(problem.dynamics.dim)):
        return _fitted(problem, as_scheme(scheme))


def _fitted(problem: Problem, unfitted: Scheme) -> Problem:
    dynamics = problem.dynamics
    param_sets = problem.param_sets()

    def fit(pilots: list[Array] | None) -> tuple[Scheme, list[str]]:
        context = FitContext(dynamics, param_sets, [], pilots)
        return unfitted._fit(context), context.cautions

    if unfitted._needs_pilot(dynamics):
        origin = problem.start, problem.end, _pilot_starts(problem).tobytes()
        key = (unfitted, origin, *[tuple(params.values()) for params in param_sets])
        fitted, cautions = _kept(
            dynamics, key, make=lambda: fit([pilot_paths(problem, params) for params in param_sets])
        )
    else:
        fitted, cautions = fit(None)
    for caution in cautions:
        warn(caution)
    return problem if fitted is problem.scheme else replace(problem, scheme=fitted)


@cached
def _kept(dynamics: Dynamics, key: object, *, make: Callable[[], tuple[Scheme, list[str]]]) -> tuple[Scheme, list[str]]:
    return make()


def pilot_paths(problem: Problem, params: Params) -> Array:
    """The paths, as (paths, times, 1 + dim), of a small Euler run that is the same for every seed."""
    starts, span = _pilot_starts(problem), (problem.start, problem.end)
    pilot = Problem(problem.dynamics, starts, *span, _PILOT_PATHS, 0, read_seed(0), params, {})
    positions = np.linspace(0, _PILOT_STEPS, _PILOT_SAVES + 1)
    saved = path_job(pilot, _PILOT_STEPS, positions=positions).run().saved
    times = np.linspace(*span, len(positions))
    return np.dstack([np.broadcast_to(times, saved.shape[:2]), saved])


def _pilot_starts(problem: Problem) -> Array:
    x0 = problem.x0
    return x0 if len(x0) == 1 else x0[np.linspace(0, len(x0) - 1, _PILOT_PATHS).astype(int)]
