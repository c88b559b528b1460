"""The likelihood of a series in which the whole state is seen: a sum over its gaps, each crossed by bridges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from emsde._estimators.ladder import FINER
from emsde._estimators.likelihoods.bridges import REPLICATES, Bridges, Densities, Sums
from emsde._estimators.likelihoods.method import Method, Setting
from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.probing import Probe
from emsde._graph.functions import maximum
from emsde._graph.nodes import Node
from emsde._graph.traversal import is_opaque
from emsde._problem.jobs import path_job, path_stages
from emsde._problem.problem import Problem
from emsde._run.job import Job
from emsde._run.tasks import PathError
from emsde._stages.guide import Gap, Guided, gap_parameters
from emsde._stages.stage import Stage
from emsde._stages.tangents import Tangents
from emsde._types import Array, Integers

_BLOCK, _LARGEST_BLOCK, _CHUNK = 128, 1024, 8192
# With fewer effective bridges across a gap than the first number, the spread of its replicates cannot be trusted, and a
# call with a tolerance adds paths until there are the second. After that, or with given paths, the third will do.
_FEWEST_CARRIERS, _ENOUGH_CARRIERS, _FEWEST_TO_TELL, _PATHS_WITHOUT_HOPE = 48, 96, 4, 2**19
# Failed paths count as having no density. That is right for a few that step out of the model's domain.
_MOST_FAILED = 0.02
# As measured against the exact density of a square-root process, from 4 to 16 steps.
_ORDER_WITH_ROOTS = 1.5


@dataclass
class Crossings:
    """The bridges that have been run on one grid. The `pilot` is another sample, which says where paths are needed.

    A gap's own bridges must not decide that. Rare large weights would be diluted by more paths, and their absence
    would not, so every term would come out low.
    """

    steps: int
    pilot: Densities | None = None
    fewest_carriers: int = _FEWEST_TO_TELL
    found: Densities | None = None

    @property
    def densities(self) -> Densities:
        if self.found is None:
            raise ValueError("no bridge has been run")
        return self.found

    @property
    def paths(self) -> int:
        return round(self.densities.sums.paths.mean())

    @property
    def terms(self) -> Array:
        return self.densities.terms[:, 0]

    @property
    def value(self) -> float:
        return math.fsum(self.terms)

    @property
    def error(self) -> float:
        """The correction for the logarithm counts as uncertain too."""
        return math.hypot(self.densities.errors[0], self.densities.variances[:, 0].sum() / 2)

    @property
    def replicas(self) -> int:
        return REPLICATES


class WholeState(Method[Crossings]):
    """Derivatives come from tangents in `directions`, or from the `shifted` problems as `slopes` combines them."""

    def __init__(self, setting: Setting, max_steps: int) -> None:
        super().__init__(setting, max_steps)
        series = setting.series
        self.rows = np.flatnonzero(series.is_seen)
        self.times, self.states = series.times[self.rows], series.data[self.rows]
        self.directions: tuple[Node | None, ...] = ()
        self.shifted: Sequence[Problem] = ()
        self.slopes = np.empty((len(self.rows) - 1, 0, 1))
        # Under a tolerance, each gap takes this multiple of a grid's steps.
        self._factors = np.ones(len(self.rows) - 1, int)
        self._require_noise_everywhere()

    def choose_first_grid(self) -> None:
        """Short gaps need fewer steps. One that ends where the noise changes fast, as near a root's 0, needs more."""
        super().choose_first_grid()
        problem, equation, lengths = self.setting.problem, self.setting.problem.equation, np.diff(self.times)
        self.order = min(self.order, _ORDER_WITH_ROOTS) if problem.scheme.roots else self.order
        rates = [] if is_opaque(equation.noise_entries) else list(map(equation.variance_rate, equation.x))
        # In one over this time, a variance rate changes by as much as its own size.
        speed = maximum(0, *[finite_or(equation.variance_rate(rate) / rate**2, 0) for rate in rates])
        speeds = Probe([speed], len(equation.x), problem.shared)(np.column_stack([self.times, self.states])[1:])[:, 0]
        needed = np.maximum(self.first_steps * lengths / lengths.max(), speeds * lengths / FINER)
        if needed.max() * FINER**2 > self.max_steps >= self.first_steps * FINER**2:
            place = self.setting.series.describe(self.rows[1 + needed.argmax()])
            self.flaws += (f"the noise nearly vanishes at {place}; raise max_steps, or make that row NaN",)
        steps = 2 ** np.ceil(np.log2(np.clip(needed, 1, max(self.max_steps // FINER**2, 1))) - 1e-9).astype(int)
        self.first_steps, self._factors = int(steps.min()), steps // steps.min()
        self.max_steps //= int(self._factors.max())

    def _require_noise_everywhere(self) -> None:
        problem, equation = self.setting.problem, self.setting.problem.equation
        dim, entries = len(equation.x), [node for column in equation.columns.values() for node in equation.full(column)]
        values = Probe([*equation.drift, *entries], dim, problem.shared)(np.column_stack([self.times, self.states]))
        if not (is_defined := np.isfinite(values).all(axis=1)).all():
            place = self.setting.series.describe(self.rows[is_defined.argmin()])
            raise ValueError(f"the model is not defined at {place}; correct that row, or make it NaN")
        with np.errstate(all="ignore"):
            noise = values[:, dim:].reshape(len(values), -1, dim)
            noise = np.nan_to_num(noise / np.abs(noise).max(axis=1, keepdims=True, initial=0))
        if (is_degenerate := np.linalg.det(noise.swapaxes(1, 2) @ noise) < 1e-14).any():
            raise ValueError(
                f"the noise is degenerate at {self.setting.series.describe(self.rows[is_degenerate.argmax()])}, so a "
                "step there has no density; give observe and x0, and say in observe how a row is seen through noise, "
                "or make the row NaN if it is the only one"
            )

    def job(self, problem: Problem, steps: int, gaps: Integers) -> Job:
        """A job with one row for each of these gaps."""
        columns = np.column_stack([self.times[:-1], np.diff(self.times), self.states[1:]])[gaps].T
        varying = dict(zip([name.value[1] for name in gap_parameters(self.states.shape[1])], columns, strict=True))
        stages: tuple[Stage, ...] = (Guided(problem.scheme, steps), *path_stages(problem)[1:])
        stages += (Tangents(stages, self.directions), Gap()) if self.directions else (Gap(),)
        problem = replace(problem, x0=self.states[gaps], start=0.0, end=1.0, paths=len(gaps), varying=varying)
        return path_job(problem, steps, stages)

    def new_sample(self, steps: int) -> Crossings:
        return Crossings(steps, self.samples[-1].found if self.samples else None, _FEWEST_CARRIERS)

    def price(self, steps: int) -> float:
        return int(self._factors.sum()) * steps * (1 + len(self.shifted))

    def run_once(self, steps: int, paths: int) -> Crossings:
        sample, paths = Crossings(steps), REPLICATES * math.ceil(paths / REPLICATES)
        block = math.gcd(paths, _LARGEST_BLOCK)
        self._run(sample, np.full(len(self.rows) - 1, paths // block), block)
        return sample

    def add_to(self, sample: Crossings, paths: float) -> bool:
        """Each gap gets paths in proportion to their deviation, as far as the pilot shows that."""
        paths, shares = min(paths, self.setting.budget.left / self.price(sample.steps)), np.ones(len(self._factors))
        if pilot := sample.pilot:
            deviations = np.sqrt(np.nan_to_num(pilot.variances[:, 0] * pilot.sums.paths / self._factors)) + 1e-300
            # A deviation is only roughly known, so each gap also gets a share of the mean one.
            shares = (deviations / deviations.mean() + 0.5 / np.sqrt(self._factors)) / 1.5
        if sample.found is None:
            return self._add(sample, np.maximum(np.rint(paths * shares / _BLOCK), 1).astype(int))
        missing = np.maximum((sample.paths + paths) * shares - sample.found.sums.paths, 0)
        ends = np.ceil(np.cumsum(missing) * (paths * len(shares) / _BLOCK / (missing.sum() or 1)))
        return paths >= sample.paths / 16 and self._add(sample, np.diff(ends, prepend=0).astype(int))

    def make_trusted(self, sample: Crossings) -> bool:
        """A sample that has to grow becomes the pilot of a new one. A coarse grid may only seem to need many paths."""
        while len(self.samples) == 3 and sample.densities.carriers.min() < sample.fewest_carriers:
            while (is_sparse := sample.densities.carriers < _ENOUGH_CARRIERS).any():
                paths = sample.densities.sums.paths * is_sparse
                if paths.max() >= _PATHS_WITHOUT_HOPE or not self._add(sample, (3 * paths // _BLOCK).astype(int)):
                    return False
            fresh = Crossings(sample.steps)
            if not self._add(fresh, (sample.densities.sums.paths // _BLOCK).astype(int)):
                return False
            sample.pilot, sample.found, sample.fewest_carriers = sample.found, fresh.found, fresh.fewest_carriers
        return True

    def doubt(self, sample: Crossings) -> str | None:
        sums, carriers, series = sample.densities.sums, sample.densities.carriers, self.setting.series
        if carriers.min() < sample.fewest_carriers:
            return (
                f"about {carriers.min():.0f} of the bridges to {series.describe(self.rows[1 + carriers.argmin()])} "
                "carry all the weight, so its term may be far too low; check that row and the parameters"
            )
        if sums.failed.max() > _MOST_FAILED:
            return (
                f"{sums.failed.max():.0%} of the bridges to {series.describe(self.rows[1 + sums.failed.argmax()])} "
                "turned NaN; keep the coefficients defined on the way there"
            )
        return None

    def _add(self, sample: Crossings, blocks: Integers) -> bool:
        cost = np.average(blocks, weights=self._factors) * _BLOCK * self.price(sample.steps)
        if is_affordable := bool(0 < cost <= self.setting.budget.left):
            self._run(sample, blocks, _BLOCK)
        return is_affordable

    def _run(self, sample: Crossings, blocks: Integers, block: int) -> None:
        parts, owners = ([sample.found.sums], [np.arange(len(blocks))]) if sample.found else ([], [])
        for factor in np.unique(self._factors[blocks > 0]).tolist():
            gaps, steps = np.arange(len(blocks)).repeat(blocks * (self._factors == factor)), factor * sample.steps
            paths, first = len(gaps) * block, self.numbers_for(len(gaps) * block)
            jobs = [self.job(one, steps, gaps) for one in (self.setting.problem, *self.shifted)]
            jobs = [replace(job, first_path=first, all_paths=paths) for job in jobs]
            task = Bridges(tuple(jobs), block, len(self.directions), self.slopes[gaps])
            parts += self.results(task, _CHUNK, paths * steps * len(jobs))
            owners.append(gaps)
        sample.found = Densities(Sums(*map(np.concatenate, zip(*parts, strict=True))).by_gap(np.concatenate(owners)))
        if not (is_finite := np.isfinite(sample.terms)).all():
            raise PathError(
                f"every bridge to {self.setting.series.describe(self.rows[1 + is_finite.argmin()])} turned NaN or has "
                "no weight; check that the model can get there, or use more steps"
            )
