"""Finds out whether a step is too long for its scheme, at states that a few paths visit.

Where the drift's Jacobian has the eigenvalue z / h, a step multiplies a small disturbance by 1 + z, and the equation
itself by exp(z). The step is unstable there if the first grows while the second decays. The eigenvalues come from
Arnoldi's method on finite differences, which needs a few evaluations of the drift in any dimension.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from emsde._geometry.probing import lengths
from emsde._graph.calculus import is_piecewise_constant
from emsde._graph.functions import maximum, select, sqrt
from emsde._graph.nodes import TIME, Node, constant, parameter
from emsde._graph.traversal import is_opaque
from emsde._model.dynamics import Dynamics, cached
from emsde._problem.jobs import path_traits
from emsde._problem.pilots import chosen_rows, follow
from emsde._problem.problem import Problem
from emsde._run.job import Job
from emsde._stages.barrier import signed_barriers
from emsde._tape.function import Function
from emsde._types import Array

PILOT_PATHS, _TIMES, _TIMES_FOR_SPIKES = 8, 16, 64
# Noise reaches a barrier that is within this many standard deviations.
_DEVIATIONS = 4
# The paths are followed for this many steps, and for more only if that adds little to the run's own cost.
_FREE_STEPS = 1024
_ARNOLDI_STEPS = 12
# With fewer steps than this, a disturbance has no time to grow.
_FEWEST_STEPS = 4


def instability(problem: Problem, job: Job) -> tuple[str, ...]:
    """The caution, if the job's step is too long."""
    if job.steps < _FEWEST_STEPS or problem.scheme.stability == "unknown" or not _can_be_examined(problem.dynamics):
        return ()
    rows = [job.x0] if len(job.x0) == 1 and job.varying is None else chosen_rows(job.x0, job.varying, PILOT_PATHS)
    key = job.stepper.compiled, job.start, job.end, job.steps, *[array.tobytes() for array in (*rows, job.shared)]
    return _cautions(problem.dynamics, key, problem=problem, job=job)


@cached
def _cautions(dynamics: Dynamics, key: object, *, problem: Problem, job: Job) -> tuple[str, ...]:
    # Python is called only for the run itself, so with a black box anywhere in the step only the start is examined.
    steps = 1 if job.calls_python else min(job.steps, max(_FREE_STEPS, job.steps * job.paths // 1024))
    h = (job.end - job.start) / job.steps
    if problem.scheme.stability == "implicit":
        longest = _longest_faithful_step(problem, job, steps)
        caution = (
            f"with the step {h:.3g}, SemiImplicit() damps a motion that grows, or noise that would reach a barrier, "
            "so spikes and crossings may be lost;"
        )
    else:
        longest = longest_stable_step(problem, job, steps)
        caution = (
            f"the step {h:.3g} is beyond the scheme's stability along the paths, so errors grow where they should die "
            "out; use scheme=SemiImplicit() for a stiff drift or Tamed() for one that grows faster than linearly, or"
        )
    return () if longest is None else (f"{caution} take dt well below {longest:.3g}",)


def _visits(problem: Problem, job: Job, followed_steps: int, times: int) -> Array:
    """For a few paths and times, the time, the state and the parameters. They are NaN once a path has stopped."""
    positions = np.unique(np.arange(times) * followed_steps // times).astype(float)
    samples, is_running, varying = follow(job, min(job.paths, PILOT_PATHS), followed_steps, positions)
    params = np.hstack([varying, np.tile(list(problem.shared.values()), (len(varying), 1))])
    visits = np.dstack([samples, params[:, None].repeat(len(positions), axis=1)])
    return np.where(is_running[:, :, None], visits, np.nan)


def _spectrum(problem: Problem, visits: Array, h: float) -> tuple[NDArray[np.complex128], Array]:
    """`_eigenvalues` of h times the drift, with a row for each visit."""
    drift = _function(problem.dynamics, tuple(problem.equation.drift), (*problem.varying, *problem.shared))
    times, x, params = np.hsplit(visits.reshape(-1, visits.shape[2]), [1, 1 + problem.dynamics.dim])
    return _eigenvalues(lambda x: h * drift(np.hstack([times, x, params])), x)


def _longest_faithful_step(problem: Problem, job: Job, followed_steps: int) -> float | None:
    """About the longest step in which an implicit scheme loses no spike, or None if the job's step is that short.

    It damps a motion that grows at the rate k, once h k passes 1/2. Of noise that decays at the rate k it keeps only
    1 / (1 + h k). From h k = 1/4 on, that loses over a tenth of the true variance v / (2 k), and so many of the
    crossings of a barrier that lies within a few deviations.
    """
    h, visits = (job.end - job.start) / job.steps, _visits(problem, job, followed_steps, _TIMES_FOR_SPIKES)
    stepped, nodes = problem.scheme.as_stepped(problem.equation, constant(h)), list[Node]()
    for barrier in signed_barriers(problem.equation, path_traits(problem).conditions):
        damping = sqrt(barrier.variance_rate / stepped.variance_rate(barrier.distance)) - 1
        is_in_reach = barrier.distance**2 < _DEVIATIONS**2 * barrier.variance_rate * h / (2 * damping)
        nodes.append(select(is_in_reach, 2 * damping, 0))
    with np.errstate(all="ignore"):
        z, _ = _spectrum(problem, visits, h)
        rates = np.where(z.real > np.abs(z) / 100, np.abs(z), 0).max(axis=1)
    if nodes and not is_opaque(nodes):
        damping_at = _function(problem.dynamics, (maximum(*nodes),), (*problem.varying, *problem.shared))
        rates = np.fmax(rates, damping_at(visits.reshape(len(z), -1))[:, 0])
    # The last step before a spike's reset is always too long, and does no harm.
    rate = np.quantile(rates[np.isfinite(z).all(axis=1)], 0.95) if np.isfinite(z).all(axis=1).any() else 0
    return float(h / rate / 2) if rate > 1 / 2 else None


def longest_stable_step(problem: Problem, job: Job, followed_steps: int, safety: float = 1.0) -> float | None:
    """About the longest stable step, or None if the job's step is stable even when it is `safety` times as long."""
    h = safety * (job.end - job.start) / job.steps
    visits = _visits(problem, job, followed_steps, _TIMES)
    x = visits[:, :, 1 : 1 + job.dim]
    with np.errstate(all="ignore"):
        z, moves = _spectrum(problem, visits, h)
        is_known = np.isfinite(z).all(axis=1).reshape(len(visits), -1)
        growth = np.log(np.abs(1 + z))
        # Growth does no harm while the equation itself grows faster in another direction.
        is_spurious = (z.real < 0) & (growth > 1e-3 + np.maximum(z.real.max(axis=1, keepdims=True), 0))
        is_unstable = (is_spurious & (np.abs(z) > 0.5)).any(axis=1).reshape(is_known.shape)
        # One unstable state may lie in a narrow, steep part of the drift. That does no harm, unless many are unstable
        # or the first step is already longer than half the size of the states.
        persists = (is_unstable.sum(axis=1) >= np.minimum(_TIMES / 4, np.maximum(is_known.sum(axis=1) / 2, 1))).any()
        overshoots = (is_unstable.ravel() & (moves > np.nanmax(np.abs(x), initial=0) / 2))[:: is_known.shape[1]].any()
        if persists or overshoots:
            unstable = z[is_spurious]
            return float(h * np.maximum(-2 * unstable.real / np.abs(unstable) ** 2, 0.5 / np.abs(unstable)).min())
        # An oscillation that is hardly damped gains a little in every step, which adds up over a long run.
        gain = job.steps / safety * (growth.max(axis=1) - np.maximum(z.real.max(axis=1), 0))[is_known.ravel()]
        return float(2 * h / gain.min()) if len(gain) and gain.min() > 2 else None


@cached
def has_slope(dynamics: Dynamics) -> bool:
    equation = dynamics.visible.equation
    return not is_piecewise_constant(equation.drift, equation.x)


@cached
def _can_be_examined(dynamics: Dynamics) -> bool:
    """A black box may keep state or count its calls, so it is called only for the run itself."""
    return has_slope(dynamics) and not is_opaque(dynamics.equation.drift)


@cached
def _function(dynamics: Dynamics, nodes: tuple[Node, ...], parameters: tuple[str, ...]) -> Function:
    return Function([TIME, *dynamics.equation.x, *map(parameter, parameters)], nodes)


def _eigenvalues(function: Callable[[Array], Array], x: Array) -> tuple[NDArray[np.complex128], Array]:
    """For each point, the outermost eigenvalues of the function's Jacobian, and the largest entry of its value."""
    count, dim = x.shape
    size = min(dim, _ARNOLDI_STEPS)
    # A path may sit exactly on a discontinuity, as at a start of 0, so the differences are taken a little way off.
    scale = 1e-7 * (np.abs(x).max(axis=1, keepdims=True) + 1e-9)
    irregular = np.sin(1.0 + np.arange(dim) ** 2)
    x = x + 100 * scale * irregular
    value = function(x)
    basis, hessenberg = np.zeros((count, size, dim)), np.zeros((count, size + 1, size))
    basis[:, 0] = irregular / np.linalg.norm(irregular)
    for k in range(size):
        image = (function(x + scale * basis[:, k]) - value) / scale
        whole = lengths(image)
        for _ in range(2 if size > 1 else 1):
            parts = np.einsum("pjd,pd->pj", basis[:, : k + 1], image)
            image = image - np.einsum("pj,pjd->pd", parts, basis[:, : k + 1])
            hessenberg[:, : k + 1, k] += parts
        if k + 1 < size:
            # What is left may be mere rounding, and then the space found so far holds all that the start can reach.
            rest = np.where(lengths(image) > 1e-5 * whole, lengths(image), 0)
            hessenberg[:, k + 1, k] = rest
            basis[:, k + 1] = np.where(rest[:, None] > 0, image / rest[:, None], 0)
    z = np.full((count, size), np.nan, complex)
    is_finite = np.isfinite(hessenberg).all(axis=(1, 2))
    z[is_finite] = hessenberg[is_finite, 0] if size == 1 else np.linalg.eigvals(hessenberg[is_finite, :size])
    return z, np.abs(value).max(axis=1)
