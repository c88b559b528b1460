"""`Distribution`: the law that `distribution` returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from emsde._estimators.distributions.law import Kind
from emsde._estimators.distributions.quantiles import Measurement
from emsde._estimators.distributions.survey import Survey
from emsde._estimators.estimate import Estimate, shaped, with_error
from emsde._estimators.tolerance.result import MultilevelEstimate
from emsde._messages import brief, warn
from emsde._tables import Printable, Table
from emsde._types import Array, Floats, Integers
from emsde._validation import as_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRINTED = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_HEAVY_TAIL = "the upper tail is so heavy that its variance may be infinite, so the shortfall has no error bar"
_UNMET_EVENT = "a rare event may add any amount, and too few paths ran to meet it, so the shortfall has no error bar"
_NO_PATH_COUNTS = "no path has ended where `where` holds, so the level {:g} has no quantile; check that condition"
_TOO_FAR_OUT = "too few paths lie beyond the quantile {:g} to bound it; lower tol, or use more paths"


@dataclass(frozen=True, repr=False, eq=False)
class Distribution(Printable):
    """The law of a number. It prints some quantiles, then any caution, and then the method.

    Attributes:
        at: The points.
        cdf: An `Estimate` over the points, of the chance that a path counts and its number is at most the point.
        pdf: The same for the density, which leaves out the atoms. A tolerance does not bound its error.

    Example:
        >>> law = emsde.distribution(emsde.Model(0, 1), 0, 1, at=[0, 1], seed=1)
        >>> upper = law.quantile(0.975)
        >>> print(law.cdf.mean.round(2), law.pdf.mean.round(2), round(upper.mean, 1))
        [0.5  0.84] [0.4  0.24] 2.0
    """

    at: Array
    cdf: Estimate
    pdf: Estimate
    _measurement: Measurement
    _has_heavy_tail: bool

    @property
    def cautions(self) -> tuple[str, ...]:
        """The warnings that the call gave about its answer."""
        return self.cdf.cautions

    @property
    def converged(self) -> bool | None:
        """Whether there is evidence that the tolerance was reached. It is None if steps and paths were given."""
        return self.cdf.converged if isinstance(self.cdf, MultilevelEstimate) else None

    def quantile(self, q: ArrayLike) -> Estimate:
        """Gives the least value at which the chance reaches `q`, among the paths that count.

        Returns:
            An `Estimate` shaped like `q`, with gradients under `wrt`. With a tolerance its error covers the bias.

        Raises:
            ValueError: If a level is not between 0 and 1.

        Example:
            >>> round(emsde.distribution(emsde.Model(2, 1), 0, 1, seed=1).quantile(0.5).mean, 1)
            2.0
        """
        return self._warned(self._read(self._measurement.quantile, q))

    def shortfall(self, q: ArrayLike) -> Estimate:
        """Gives the mean of the quantiles above `q`. For the lower tail, take the law of the negative.

        Returns:
            An `Estimate` as `quantile` does. Its error is infinite if the tail is too heavy to have a variance.

        Raises:
            ValueError: If a level is not between 0 and 1.

        Example:
            >>> round(emsde.distribution(emsde.Model(0, 1), 0, 1, seed=1).shortfall(0.5).mean, 1)
            0.8
        """
        estimate = self._read(self._measurement.shortfall, q)
        if self._has_heavy_tail or self.cdf._has_unmet_event:
            unknown = {name: errors + np.inf for name, errors in estimate.gradient_stderr.items()}
            estimate = replace(
                estimate,
                stderr=estimate.stderr + np.inf,
                gradient_stderr=unknown,
                cautions=(_HEAVY_TAIL if self._has_heavy_tail else _UNMET_EVENT,),
            )
        return self._warned(estimate)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws the density with its 95% band. `cdf.plot()` draws the distribution function.

        Returns:
            The Matplotlib axes: `ax`, or new ones.

        Raises:
            ImportError: If Matplotlib is not installed.

        Example:
            >>> emsde.distribution(emsde.Model(0, 1), 0, 1, tol=0.01, seed=1).plot().get_ylabel()
            'density'
        """
        ax = self.pdf.plot(ax)
        ax.set(ylabel="density")
        return ax

    def _warned(self, estimate: Estimate) -> Estimate:
        warn(*estimate.cautions)
        return replace(estimate, cautions=(*self.cautions, *estimate.cautions))

    def _read(self, reading: Callable[[float], tuple[Array, Array]], q: ArrayLike) -> Estimate:
        levels, cdf = as_array("q", q), self.cdf
        if not (levels.size and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(f"q must lie between 0 and 1, as in 0.995, but is {brief(q)}")
        with np.errstate(all="ignore"):
            mean, error = np.array([reading(level) for level in levels.flat]).transpose(1, 2, 0)
        is_known = np.isfinite(mean) & np.isfinite(error)
        mean, error = np.where(np.isinf(mean), np.nan, mean), np.where(is_known, error, np.inf)
        unknown = _TOO_FAR_OUT if self._measurement.mass[0] > 0 else _NO_PATH_COUNTS
        shapes = {name: np.shape(slopes)[1:] for name, slopes in cdf.gradient.items()}
        ends = np.cumsum([1, *map(np.prod, shapes.values())]).astype(int)

        def by_name(rows: Array) -> dict[str, Floats]:
            parts = zip(shapes.items(), np.split(rows, ends)[1:], strict=False)
            return {name: shaped(part.T.ravel(), levels.shape + shape) for (name, shape), part in parts}

        return Estimate(
            shaped(mean[0], levels.shape), shaped(error[0], levels.shape), cdf.paths, cdf.seed,
            degrees_of_freedom=cdf.degrees_of_freedom, gradient=by_name(mean), gradient_stderr=by_name(error),
            cautions=tuple(unknown.format(level) for level in levels.flat[np.isinf(error[0])][:1]),
            scheme=cdf.scheme, noise=cdf.noise, stopped=cdf.stopped,
        )  # fmt: skip

    def _table(self) -> Table:
        quantiles, measured = self._read(self._measurement.quantile, _PRINTED), self._measurement
        entries = zip(_PRINTED, np.ravel(quantiles.mean), np.ravel(quantiles.stderr), strict=True)
        lines = [f"{level:.0%} quantile: {with_error(mean, error)}" for level, mean, error in entries]
        if abs(measured.mass[0] - 1) > 1e-9:
            lines.append(f"among a mass of {with_error(measured.mass[0], measured.error[-1, Kind.BELOW, 0])}")
        method = self.cdf._method().title
        return Table("\n".join([*lines, *[f"caution: {text}" for text in self.cautions], method]), [], [])


def distribution_from(whole: Estimate, points: Array, at: Array, nodes: Array, survey: Survey) -> Distribution:
    """`whole` has every kind at the `points`, which hold the user's `at` and the `nodes` of the quantiles."""
    mean, stderr = np.asarray(whole.mean), np.array(whole.stderr)
    bias = whole._bias_allowance + np.zeros_like(stderr)
    if not mean[:, Kind.DENSITY].any():
        # No path has shown a density, but the mass that may have been missed could have one.
        stderr[:, Kind.DENSITY] = stderr[:, Kind.BELOW].min() / survey.scale
    # A gauge's noise counts too, since a bias of that size could hide in it.
    of_bins = np.sqrt(np.square(mean[:, len(Kind) :]).sum(axis=1))
    (bias if isinstance(whole, MultilevelEstimate) else stderr)[:, Kind.DENSITY] += of_bins
    whole = replace(whole, stderr=stderr)
    if isinstance(whole, MultilevelEstimate):
        whole = replace(whole, _biases=bias)

    def with_slopes(values: Array, slopes: Mapping[str, Floats]) -> Array:
        columns = [np.reshape(part, (*mean.shape, -1)) for part in (values, *slopes.values())]
        return np.dstack(columns)[np.searchsorted(points, nodes)]

    measurement = Measurement(
        nodes,
        with_slopes(mean, whole.gradient),
        with_slopes(np.hypot(stderr, bias), whole.gradient_stderr),
        survey.atoms,
    )
    cdf, pdf = (_part(whole, np.searchsorted(points, at), kind, at) for kind in (Kind.BELOW, Kind.DENSITY))
    # A sum of levels may stray outside what is possible.
    cdf, pdf = replace(cdf, mean=np.clip(cdf.mean, 0, 1)), replace(pdf, mean=np.maximum(pdf.mean, 0))
    return Distribution(at, cdf, pdf, measurement, _has_heavy_tail=survey.tail_index <= 2)


def _part(whole: Estimate, places: Integers, kind: Kind, at: Array) -> Estimate:
    def part(values: Floats) -> Array:
        return np.asarray(values)[places, kind]

    slopes, errors = ({name: part(one) for name, one in by.items()} for by in (whole.gradient, whole.gradient_stderr))
    whole = replace(
        whole, mean=part(whole.mean), stderr=part(whole.stderr), gradient=slopes, gradient_stderr=errors, _at=at
    )
    if not isinstance(whole, MultilevelEstimate):
        return whole
    levels = tuple(level._replace(mean=part(level.mean), variance=part(level.variance)) for level in whole.levels)
    biases = part(whole._bias_allowance)
    return replace(whole, levels=levels, bias=float(biases.max()), _biases=biases)
