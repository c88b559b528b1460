"""Plans the jobs of a convergence study, which measure squared distances between runs on each path.

Runs are compared at their ends after they have been stepped one after another. For the supremum norm they are stepped
in lockstep where that is possible, so that no path has to be stored.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emsde._estimators.sampling import Sampling
from emsde._estimators.values import apply_at, end_function
from emsde._graph.equation import Equation
from emsde._graph.nodes import ONE, ZERO, Node, state
from emsde._model.coefficients import Trace
from emsde._model.dynamics import Dynamics
from emsde._problem.jobs import NO_SAVES, path_job, path_traits
from emsde._problem.problem import Problem
from emsde._problem.reading import EXACT
from emsde._run.job import Job, Outcome
from emsde._stages.lockstep import WORST, Lockstep, Track
from emsde._stages.stage import STATE
from emsde._tape.function import Function
from emsde._tracing.arguments import Arguments
from emsde._types import Array

# Where whole paths must be compared, a chunk saves at most this many numbers.
_SAVED_VALUES = 2**21


class Discretisation(NamedTuple):
    problem: Problem
    steps: int


class Study(NamedTuple):
    """Each pair is a grid and its reference. A reference of None stands for the exact solution."""

    problem: Problem
    pairs: Sequence[tuple[Discretisation, Discretisation | None]]

    @property
    def runs(self) -> list[Discretisation]:
        return [run for pair in self.pairs for run in pair if run]

    @property
    def exact(self) -> tuple[Node, ...]:
        return tuple(self.problem.outputs.get(EXACT, ()))


class Plan(NamedTuple):
    sampling: Sampling
    chunk: int | None
    # For each grid, the job that counts its steps. This is None if every grid takes the steps that were asked for.
    own_jobs: list[int] | None


def odd_part(steps: int) -> int:
    """Two grids share a Brownian path if their step counts have the same odd part."""
    while steps % 2 == 0:
        steps //= 2
    return steps


def plan_study(study: Study, norm: str) -> Plan:
    if norm == "sup" and _fits_one_stepper(study):
        return _in_lockstep(study)
    return _one_after_another(study, whole_paths=norm == "sup")


def _fits_one_stepper(study: Study) -> bool:
    problem, schemes = study.problem, [run.problem.scheme for run in study.runs]
    if not all(path_traits(one).allows_lockstep for one in {run.problem for run in study.runs}):
        return False
    # The schemes' own parameters have the same names, so they must not differ in value.
    if len({tuple(scheme.params.values()) for scheme in schemes if scheme.params}) > 1:
        return False
    # A stepper draws only the components of W that the model uses, but an exact solution may read any of them.
    return not study.exact or len(problem.equation.columns) == problem.dynamics.noise_dim


class _BetweenJobs(NamedTuple):
    """The largest squared distances between pairs of jobs, at their saves or else at their ends."""

    pairs: Sequence[tuple[int, int]]
    # If this is given, the second job of each pair holds W, which it maps to the exact solution.
    exact: Function | None

    @property
    def calls_python(self) -> bool:
        return self.exact is not None and self.exact.calls_python

    def __call__(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> Array:
        def states(k: int) -> Array:
            return outcomes[k].saved if len(jobs[k].positions) else outcomes[k].slot(STATE)[:, None]

        distances = []
        for own, other in self.pairs:
            truth = states(other) if self.exact is None else _solution(self.exact, jobs[own], states(other))
            distances.append(np.square(states(own) - truth).sum(axis=2).max(axis=1))
        return np.array(distances)


def _solution(exact: Function, job: Job, w: Array) -> Array:
    paths, saves, _ = w.shape
    times = np.linspace(job.start, job.end, saves + 1)[1:]
    varying = None if job.varying is None else job.varying.repeat(saves, axis=0)
    return apply_at(exact, np.tile(times, paths), w.reshape(paths * saves, -1), varying).reshape(paths, saves, -1)


def _brownian_motion(problem: Problem) -> Problem:
    """The problem whose state is the given one's W."""
    m = problem.dynamics.noise_dim
    columns = [{j: ONE} for j in range(m)]
    dynamics = Dynamics(None, Arguments({}), trace=Trace(Equation.from_columns([ZERO] * m, columns)))
    paths = problem.paths, problem.first_path, problem.seed, problem.noise
    return Problem(dynamics, np.zeros((1, m)), problem.start, problem.end, *paths)


def _one_after_another(study: Study, whole_paths: bool) -> Plan:
    problem = study.problem
    brownian = _brownian_motion(problem) if study.exact else problem
    jobs: list[Job] = []
    places: dict[tuple[Discretisation, int], int] = {}

    def place_of(run: Discretisation, saves: int) -> int:
        """A run that several pairs need is made only once."""
        if (run, saves) not in places:
            positions = np.arange(1.0, saves + 1) * (run.steps / saves) if saves else NO_SAVES
            places[run, saves] = len(jobs)
            jobs.append(path_job(run.problem, run.steps, positions=positions))
        return places[run, saves]

    pairs = []
    for own, other in study.pairs:
        saves = own.steps if whole_paths else 0
        # W has the same end on the coarsest grid that shares its path.
        other = other or Discretisation(brownian, saves or odd_part(own.steps))
        pairs.append((place_of(own, saves), place_of(other, saves)))
    exact = end_function(problem, study.exact, state(problem.dynamics.noise_dim)) if study.exact else None
    chunk = None
    if whole_paths:
        values_per_path = sum(len(job.positions) * job.dim for job in jobs)
        chunk = min(max(_SAVED_VALUES // values_per_path, 1), 1024)
    sampling = Sampling(tuple(jobs), _BetweenJobs(pairs, exact), with_covariance=True)
    return Plan(sampling, chunk, [own for own, _ in pairs])


class _WithinJobs(NamedTuple):
    """The distances that lockstep jobs have kept. Each grid's is found by its job and its pair there."""

    places: Sequence[tuple[int, int]]
    calls_python: bool = False

    def __call__(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> Array:
        return np.array([outcomes[job].slot(WORST)[:, pair] for job, pair in self.places])


def _in_lockstep(study: Study) -> Plan:
    """One job for each group of grids that share a Brownian path."""
    jobs: list[Job] = []
    places: dict[int, tuple[int, int]] = {}
    for odd in dict.fromkeys(odd_part(own.steps) for own, _ in study.pairs):
        group = {grid: pair for grid, pair in enumerate(study.pairs) if odd_part(pair[0].steps) == odd}
        finest = max(run.steps for pair in group.values() for run in pair if run)
        pairs = tuple((_track(own, finest), _track(other, finest) if other else None) for own, other in group.values())
        places |= {grid: (len(jobs), pair) for pair, grid in enumerate(group)}
        jobs.append(path_job(study.problem, finest, (Lockstep(pairs, study.exact),)))
    stand_ins = tuple(path_job(run.problem, run.steps) for run in study.runs)
    measure = _WithinJobs([places[grid] for grid in sorted(places)])
    return Plan(Sampling(tuple(jobs), measure, with_covariance=True, stand_ins=stand_ins), None, None)


def _track(run: Discretisation, finest: int) -> Track:
    return Track(run.problem.scheme, finest // run.steps)
