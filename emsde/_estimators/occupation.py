"""`occupation_time`: the mean of the integral of [distance to the nearest surface < eps] dt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from emsde._estimators.estimate import shaped
from emsde._estimators.sampling import Sampling, gather
from emsde._estimators.values import Combination, ValueReader
from emsde._extras import axes_or_new
from emsde._geometry.discontinuities import common_surfaces
from emsde._geometry.graph_surface import Graph
from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.surfaces import Surface
from emsde._graph.functions import minimum
from emsde._graph.nodes import INFINITY, Node, Vector, constant
from emsde._messages import brief, warn
from emsde._model.geometry import drift_analysis, surfaces_of
from emsde._model.model import Model
from emsde._problem.arguments import DEFAULT_NOISE, MAX_PATHS, SeedLike, read_steps
from emsde._problem.events import NamedEvents, Walls
from emsde._problem.jobs import path_job, path_stages
from emsde._problem.mishaps import mishaps
from emsde._problem.options import Conditions, Options, StateFunction
from emsde._problem.problem import Problem
from emsde._problem.reading import read_problem
from emsde._problem.stability import instability
from emsde._run.executors import Executor
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._stages.integrals import Integrals
from emsde._stages.stage import Slot, Step
from emsde._stages.value import RUNNING
from emsde._tables import Printable, Table
from emsde._types import Floats
from emsde._validation import as_array, as_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class OccupationTime(Printable):
    """The time that paths spend near a surface. It prints as a table.

    Attributes:
        eps: The distances, as they were given.
        mean: The mean time spent within each of them.
        stderr: Its standard error.
        paths: The number of paths.
        seed: The seed, which repeats the run.

    Example:
        >>> circle = emsde.examples.unit_circle()
        >>> time = emsde.occupation_time(
        ...     circle.model, circle.x0, 1, eps=[0.1, 0.2], steps=64, paths=100, seed=1
        ... )
        >>> time.mean.shape
        (2,)
    """

    eps: Floats
    mean: Floats
    stderr: Floats
    paths: int
    seed: SeedLike

    def _table(self) -> Table:
        entries = zip(*map(np.ravel, (self.eps, self.mean, self.stderr)), strict=True)
        rows = [[f"{eps:g}", f"{mean:.5g}", f"{stderr:.2g}", f"{mean / eps:.4g}"] for eps, mean, stderr in entries]
        return Table(
            f"Time within eps of a surface, from {self.paths:,} paths", ["eps", "mean", "stderr", "mean / eps"], rows
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws the mean over eps, with a line through the origin.

        Returns:
            The Matplotlib axes: `ax`, or new ones.

        Raises:
            ImportError: If Matplotlib is not installed.

        Example:
            >>> circle = emsde.examples.unit_circle()
            >>> time = emsde.occupation_time(
            ...     circle.model, circle.x0, 1, eps=[0.1, 0.2], steps=64, paths=100
            ... )
            >>> time.plot().get_xlabel()
            'eps'
        """
        ax = axes_or_new(ax)
        eps, mean, stderr = map(np.ravel, (self.eps, self.mean, self.stderr))
        ax.errorbar(eps, mean, stderr, fmt="o", capsize=2)
        ax.plot([0, eps.max()], [0, eps.max() * (mean / eps)[eps.argmin()]], ":", color="grey")
        ax.set(xlabel="eps", ylabel="mean time within eps")
        return ax


@dataclass(frozen=True)
class _TimeNear(Integrals):
    surfaces: tuple[Surface, ...]
    eps: tuple[float, ...]
    bend: float

    def integrands(self, step: Step, t: Node) -> Vector:
        code, x = step.code, step.x
        distance = INFINITY
        for surface in self.surfaces:
            if surface._searches:
                (gap,) = code.declare([INFINITY])
                with code.when(surface._may_be_within(x, constant(max(self.eps)), constant(self.bend))):
                    found = finite_or(abs(surface._foot(code, x).distance), INFINITY)
                    if isinstance(surface, Graph):
                        # The height above it is never less than the distance, even where the search goes astray.
                        found = minimum(found, abs(surface._margin(x)))
                    code.assign([gap], [found])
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
    seed: SeedLike = None,
    noise: str = DEFAULT_NOISE,
    params: object = None,
    stop: Conditions = None,
    after_step: StateFunction | None = None,
    events: NamedEvents = None,
    reflect: Walls = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> OccupationTime:
    """Estimates the time that paths spend within distance `eps` of the model's surfaces, for many `eps` at once.

    The other arguments are those of `simulate`.

    Returns:
        An `OccupationTime`.

    Raises:
        ValueError: If the model has no surfaces, or some that are not recognised, or `eps` is beyond a reach.
        PathError: If a path turns NaN or infinite.

    Example:
        >>> model = emsde.Model(1, 0, surfaces=[emsde.Hyperplane([1], 0.5)])
        >>> round(emsde.occupation_time(model, 0, 1, eps=0.1, steps=1000, paths=2).mean, 2)
        0.2
    """
    widths = as_array("eps", eps)
    if widths.ndim > 1 or not widths.size or (widths <= 0).any():
        raise ValueError(f"eps must be a positive distance or a list of them, but is {brief(eps)}")
    paths = as_count("paths", paths, least=2, most=MAX_PATHS)
    options = Options.among(locals())
    scheduler = options.scheduler()
    problem = read_problem(model, x0, t_span, options, paths=paths)
    steps = read_steps(steps, dt, problem.start, problem.end)
    job = path_job(problem, steps, path_stages(problem, (_time_near(problem, tuple(widths.ravel().tolist())),)))
    warn(*instability(problem, job), *mishaps(problem))
    moments = gather(Sampling((job,), Combination([ValueReader()], [[1]])), scheduler)
    columns = widths.ravel().copy(), moments.mean, moments.stderr
    eps, mean, stderr = (shaped(column, widths.shape) for column in columns)
    problem.warn_of_idle_parameters()
    return OccupationTime(eps, mean, stderr, paths, problem.seed.reported)


def _time_near(problem: Problem, eps: tuple[float, ...]) -> _TimeNear:
    dynamics, param_sets = problem.dynamics, problem.param_sets()
    fix = "pass the surfaces to measure as Model(..., surfaces=[...])"
    surfaces = surfaces_of(dynamics, param_sets[0])
    if dynamics.given_surfaces is None:
        analyses = [drift_analysis(dynamics, params) for params in param_sets]
        for analysis in analyses:
            if violation := analysis.unexplained():
                raise ValueError(f"there is no distance to measure: {violation}; {fix}")
            if not all(map(analysis.jumps_all_along, analysis.surfaces)) and analysis.least_gap()[0] == 0:
                raise ValueError(f"the drift jumps across only parts of surfaces that meet, as at a corner; {fix}")
        surfaces = list(common_surfaces(analyses))
    if not surfaces:
        raise ValueError(f"the model has no surfaces, since its drift does not jump; {fix}")
    curved = [surface._bind(params) for surface in surfaces for params in param_sets if surface._searches]
    for one in curved:
        if max(eps) > one.reach:
            raise ValueError(f"eps={max(eps):g} is beyond the reach of {one}; use at most {one.reach:.4g}")
    bend = max((one._bend for one in curved), default=0.0)
    return _TimeNear((Slot(RUNNING, len(eps)),), tuple(surfaces), eps, bend)
