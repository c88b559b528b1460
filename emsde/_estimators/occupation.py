from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from emsde._estimators.expectation import shaped
from emsde._estimators.sampling import Sampling, gather
from emsde._estimators.tables import Printable, Table
from emsde._estimators.valuation import Combination, Valuation
from emsde._geometry.surfaces import Surface
from emsde._geometry.survey import common_surfaces
from emsde._graph.equation import Equation
from emsde._graph.nodes import INFINITY, Node, Vector, constant, minimum
from emsde._model import Model
from emsde._run.arguments import MAX_PATHS, read_steps
from emsde._run.problem import Problem
from emsde._run.result import axes_or_new
from emsde._run.simulate import EULER, Seed, StateFunction, Stop
from emsde._run.workers import Workers
from emsde._schemes.scheme import Scheme
from emsde._tape.procedure import Procedure
from emsde._validation import as_array, as_count, brief


@dataclass(frozen=True, repr=False, eq=False)
class OccupationTime(Printable):
    """The mean time spent within each `eps` of a surface, and its standard error, shaped like `eps`."""

    eps: Any
    mean: Any
    stderr: Any
    paths: int
    seed: Any

    def _table(self) -> Table:
        entries = zip(*map(np.ravel, (self.eps, self.mean, self.stderr)), strict=True)
        rows = [[f"{eps:g}", f"{mean:.5g}", f"{stderr:.2g}", f"{mean / eps:.4g}"] for eps, mean, stderr in entries]
        return Table(
            f"Time within eps of a surface, from {self.paths:,} paths", ["eps", "mean", "stderr", "mean / eps"], rows
        )

    def plot(self, ax: Any = None) -> Any:
        """Draws the mean over eps, with a line through the origin. Returns the axes."""
        ax, (eps, mean, stderr) = axes_or_new(ax), map(np.ravel, (self.eps, self.mean, self.stderr))
        ax.errorbar(eps, mean, stderr, fmt="o", capsize=2)
        ax.plot([0, eps.max()], [0, eps.max() * (mean / eps)[eps.argmin()]], ":", color="grey")
        ax.set(xlabel="eps", ylabel="mean time within eps")
        return ax


class _Nearness(NamedTuple):
    surfaces: tuple[Surface, ...]
    eps: tuple[float, ...]
    bend: float

    @property
    def size(self) -> int:
        return len(self.eps)

    def values(self, code: Procedure, equation: Equation, t: Node, x: Vector) -> Vector:
        distance = INFINITY
        for surface in self.surfaces:
            if surface._searches:
                (gap,) = code.declare([INFINITY])
                with code.when(surface._may_be_within(x, constant(max(self.eps)), constant(self.bend))):
                    foot = surface._foot(code, x)
                    code.assign([gap], [minimum(abs(foot.distance), abs(surface._level(x)))])
            else:
                gap = abs(surface._foot(code, x).distance)
            distance = gap if distance is INFINITY else minimum(distance, gap)
        return [distance < eps for eps in self.eps]


def occupation_time(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    *,
    eps: ArrayLike,
    steps: int | None = None,
    dt: float | None = None,
    paths: int,
    scheme: Scheme = EULER,
    seed: Seed = None,
    params: Mapping[str, ArrayLike] | None = None,
    stop: Stop = None,
    after_step: StateFunction | None = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> OccupationTime:
    """Estimates the time that paths spend within distance `eps` of the model's surfaces, for many `eps` at once.

    The other arguments are those of `simulate`.
    """
    widths = as_array("eps", eps)
    if widths.ndim > 1 or not widths.size or (widths <= 0).any():
        raise ValueError(f"eps must be a positive distance or a list of them, but is {brief(eps)}")
    paths = as_count("paths", paths, least=2, most=MAX_PATHS)
    problem, workers = Problem(model, x0, t_span, paths, seed, params, first_path), Workers(threads, executor, progress)
    count = read_steps(steps, dt, problem.start, problem.end)
    problem.read_events(stop, after_step)
    job = problem.path_job(problem.fit(scheme), count, _nearness(problem, tuple(widths.ravel().tolist())))
    moments = gather(Sampling((job,), Combination([Valuation(None, widths.size)], [[1]])), workers)
    columns = widths.ravel().copy(), moments.mean, moments.stderr
    eps, mean, stderr = (shaped(column, widths.shape) for column in columns)
    return OccupationTime(eps, mean, stderr, paths, problem.seed)


def _nearness(problem: Problem, eps: tuple[float, ...]) -> _Nearness:
    model, param_sets = problem.model, problem.param_sets()
    fix = "pass the surfaces to measure as Model(..., surfaces=[...])"
    surfaces = model._surfaces_at(param_sets[0])
    if model._given_surfaces is None:
        surveys = [model._survey(params) for params in param_sets]
        for survey in surveys:
            if flaw := survey.unexplained():
                raise ValueError(f"there is no distance to measure: {flaw}; {fix}")
            if not all(map(survey.jumps_all_along, survey.surfaces)) and survey.least_gap()[0] == 0:
                raise ValueError(f"the drift jumps across only parts of surfaces that meet, as at a corner; {fix}")
        surfaces = list(common_surfaces(surveys))
    if not surfaces:
        raise ValueError(f"the model has no surfaces, since its drift does not jump; {fix}")
    graphs = [surface._bind(params) for surface in surfaces for params in param_sets if surface._searches]
    for graph in graphs:
        if max(eps) > graph.reach:
            raise ValueError(f"eps={max(eps):g} is beyond the reach of {graph}; use at most {graph.reach:.4g}")
    return _Nearness(tuple(surfaces), eps, max((graph._bend for graph in graphs), default=0.0))
