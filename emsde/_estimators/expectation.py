from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emsde._estimators.sampling import Sampling, gather
from emsde._estimators.tables import Printable, Table
from emsde._estimators.valuation import Combination, read_payoffs
from emsde._model import Model, named
from emsde._run.arguments import MAX_PATHS, read_steps
from emsde._run.job import Job
from emsde._run.problem import Problem
from emsde._run.simulate import EULER, Seed, StateFunction, Stop
from emsde._run.workers import Workers
from emsde._schemes.scheme import Scheme
from emsde._tape.function import Array
from emsde._validation import as_count, as_number


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Printable):
    """A mean and its standard error: floats, or arrays shaped like the payoff."""

    mean: Any
    stderr: Any
    paths: int
    seed: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The normal confidence interval `(low, high)`. It allows for sampling error, not for the bias of the steps."""
        from statistics import NormalDist

        if not 0 < as_number("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.95, but is {level}")
        margin = NormalDist().inv_cdf((1 + level) / 2) * self.stderr
        return self.mean - margin, self.mean + margin

    def _rows(self) -> list[list[str]]:
        columns = [np.ravel(column) for column in (self.mean, self.stderr, *self.interval())]
        return [
            [f"{mean:.7g}", f"{stderr:.2g}", f"{low:.6g} to {high:.6g}"]
            for mean, stderr, low, high in zip(*columns, strict=True)
        ]

    def _table(self) -> Table:
        return Table(f"Estimate from {self.paths:,} paths", ["mean", "stderr", "95% interval"], self._rows())


def shaped(values: Array, shape: tuple[int, ...]) -> Any:
    return values.reshape(shape) if shape else float(values[0])


def expectation(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    *,
    payoff: StateFunction | None = None,
    running: StateFunction | None = None,
    stop: Stop = None,
    steps: int | None = None,
    dt: float | None = None,
    paths: int,
    antithetic: bool = False,
    relative_to: Mapping[str, ArrayLike] | None = None,
    scheme: Scheme = EULER,
    seed: Seed = None,
    params: Mapping[str, ArrayLike] | None = None,
    after_step: StateFunction | None = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the mean of `payoff` where a path ends or stops, plus the integral of `running` up to there.

    Args:
        payoff: `f(t, x, ...)`, a number or an array.
        running: The same, per unit of time.
        antithetic: Whether to run the paths in pairs, on W and -W. `paths` counts both, and must be even.
        relative_to: Other values of some parameters. The result is then the gain over those, on the same noise.

    The other arguments are those of `simulate`.
    """
    paths = as_count("paths", paths, least=4 if antithetic else 2, most=MAX_PATHS)
    if antithetic and paths % 2:
        raise ValueError(f"antithetic paths come in pairs, but paths={paths} is odd; use {paths + 1}")
    workers, jobs, valuations, weights = Workers(threads, executor, progress), [], [], []
    cases = (
        [params] if relative_to is None else [params, {**named(params, "params"), **named(relative_to, "relative_to")}]
    )
    for sign, overrides in zip((1, -1), cases, strict=False):
        problem = Problem(model, x0, t_span, paths, seed, overrides, first_path)
        seed, count = problem.seed, read_steps(steps, dt, problem.start, problem.end)
        problem.read_events(stop, after_step)
        payoffs = read_payoffs(problem, payoff, running)
        job = problem.path_job(problem.fit(scheme), count, payoffs.integrands)
        parts = [_every_other(job, 0), _every_other(job, 1)] if antithetic else [job]
        jobs += parts
        valuations += [payoffs.valuation] * len(parts)
        weights += [sign / len(parts)] * len(parts)
    moments = gather(Sampling(tuple(jobs), Combination(valuations, [weights])), workers)
    return Estimate(shaped(moments.mean, payoffs.shape), shaped(moments.stderr, payoffs.shape), paths, seed)


def _every_other(job: Job, first: int) -> Job:
    x0 = job.x0 if len(job.x0) == 1 else job.x0[first::2].copy()
    varying = None if job.varying is None else job.varying[first::2].copy()
    return replace(job, paths=job.paths // 2, x0=x0, varying=varying, mirrored=bool(first))
