"""The jobs that measure, on each path, the squared distances of a convergence study."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emsde._estimators.lockstep import LockstepWriter, Track
from emsde._estimators.sampling import Sampling
from emsde._estimators.valuation import apply_at, end_function
from emsde._graph.nodes import ONE, ZERO, Node, state
from emsde._model import from_entries
from emsde._run.job import Job, Outcome
from emsde._run.problem import Problem
from emsde._schemes.euler import Euler
from emsde._schemes.scheme import Method
from emsde._tape.function import Array, Function

_SAVED_VALUES = 2**21  # in one chunk, where whole paths must be compared


class Run(NamedTuple):
    method: Method
    steps: int


class Study(NamedTuple):
    problem: Problem
    pairs: Sequence[tuple[Run, Run | None]]  # None stands for the exact solution
    exact: tuple[Node, ...]


class Plan(NamedTuple):
    sampling: Sampling
    chunk: int | None
    costed: Sequence[int] | None  # the job that holds each level's own steps; None if they are as asked


def odd_part(steps: int) -> int:
    return steps // (steps & -steps)


class _Separate(NamedTuple):
    """Of jobs run one after another: at their ends, or at all of their saves."""

    pairs: Sequence[tuple[int, int]]
    exact: Function | None

    @property
    def calls_python(self) -> bool:
        return bool(self.exact and self.exact.compiled.tape.calls_python)

    def __call__(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> Array:
        def states(k: int) -> Array:
            return outcomes[k].saved if len(jobs[k].positions) else outcomes[k].carried[:, None, : jobs[k].dim]

        distances = []
        for own, other in self.pairs:
            truth = states(other) if self.exact is None else self._solve(self.exact, jobs[own], states(other))
            distances.append(np.square(states(own) - truth).sum(axis=2).max(axis=1))
        return np.array(distances)

    @staticmethod
    def _solve(exact: Function, job: Job, w: Array) -> Array:
        paths, saves, _ = w.shape
        times = np.linspace(job.start, job.end, saves + 1)[1:]
        varying = None if job.varying is None else job.varying.repeat(saves, axis=0)
        return apply_at(exact, np.tile(times, paths), w.reshape(paths * saves, -1), varying).reshape(paths, saves, -1)


class _Carried(NamedTuple):
    """Of lockstep jobs, which carry them after the state."""

    places: Sequence[tuple[int, int]]
    calls_python: bool = False

    def __call__(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> Array:
        return np.array([outcomes[job].carried[:, jobs[job].dim + k] for job, k in self.places])


def _brownian_job(problem: Problem, steps: int, positions: Array) -> Job:
    m = problem.model.noise_dim
    model = from_entries(m, [*[ZERO] * m, *[ONE if i == j else ZERO for j in range(m) for i in range(m)]], {})
    brownian = Problem(model, 0, (problem.start, problem.end), problem.paths, problem.seed, None, problem.first_path)
    return brownian.path_job(brownian.fit(Euler()), steps, positions=positions)


def _separately(study: Study, whole_paths: bool) -> Plan:
    problem, places, jobs = study.problem, dict[tuple[int, int, int], int](), list[Job]()

    def place(run: Run | None, grid: int) -> int:
        steps = run.steps if run else grid if whole_paths else odd_part(grid)
        key = (id(run.method) if run else 0, steps, grid * whole_paths)
        if key not in places:
            positions: Array = np.arange(1.0, grid + 1) * (steps / grid) if whole_paths else np.empty(0)
            places[key] = len(jobs)
            jobs.append(
                problem.path_job(run.method, steps, positions=positions)
                if run
                else _brownian_job(problem, steps, positions)
            )
        return places[key]

    pairs = [(place(own, own.steps), place(other, own.steps)) for own, other in study.pairs]
    exact = end_function(problem, study.exact, state(problem.model.noise_dim)) if study.exact else None
    chunk = (
        min(max(_SAVED_VALUES // sum(len(job.positions) * job.dim for job in jobs), 1), 1024) if whole_paths else None
    )
    return Plan(Sampling(tuple(jobs), _Separate(pairs, exact), True), chunk, [own for own, _ in pairs])


def _in_lockstep(study: Study, runs: Sequence[Run]) -> Plan:
    problem, jobs, places = study.problem, list[Job](), dict[int, tuple[int, int]]()
    own_params = {name: value for run in runs for name, value in run.method.params.items()}
    for odd in dict.fromkeys(odd_part(own.steps) for own, _ in study.pairs):
        group = {k: pair for k, pair in enumerate(study.pairs) if odd_part(pair[0].steps) == odd}
        finest = max(run.steps for pair in group.values() for run in pair if run)
        pairs = tuple(
            (Track(own.method.rule, finest // own.steps), other and Track(other.method.rule, finest // other.steps))
            for own, other in group.values()
        )
        places |= {k: (len(jobs), column) for column, k in enumerate(group)}
        jobs.append(problem.job(LockstepWriter(pairs, study.exact, problem.model.noise_dim), own_params, finest))
    stand_ins = tuple(problem.path_job(*run) for run in runs)
    return Plan(Sampling(tuple(jobs), _Carried([places[k] for k in sorted(places)]), True, stand_ins), None, None)


def plan(study: Study, norm: str) -> Plan:
    problem, runs = study.problem, [run for pair in study.pairs for run in pair if run]
    fits_one_tape = not (
        problem.conditions
        or problem.after_step
        or any(run.method.halvings for run in runs)
        or len({tuple(run.method.params.values()) for run in runs if run.method.params}) > 1
        # That tape draws only the components that the model uses.
        or (study.exact and len(problem.model._equation.columns) < problem.model.noise_dim)
    )
    return _in_lockstep(study, runs) if norm == "sup" and fits_one_tape else _separately(study, norm == "sup")
