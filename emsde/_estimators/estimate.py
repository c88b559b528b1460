"""A Monte Carlo mean with its standard error, as the estimators return it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from emsde._estimators.student import critical_value
from emsde._problem.arguments import DEFAULT_NOISE, SeedLike
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._tables import Printable, Table
from emsde._types import Array, Floats
from emsde._validation import as_number


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Printable):
    """A Monte Carlo estimate. It prints as a table.

    Attributes:
        mean: A float, or an array shaped like the payoff.
        stderr: Its standard error.
        paths: The number of paths.
        seed: The seed, which repeats the run.
        degrees_of_freedom: With Sobol noise, those of Student's t for the interval. Otherwise None.
        gradient: For each name in `wrt`, the derivative. Its shape is that of the mean, followed by the parameter's.
        gradient_stderr: Their standard errors. With `tol`, these allow for the bias of the steps too.
        cautions: The warnings that the call gave about its answer.
        scheme: The scheme that was used.
        noise: The kind of noise that was used.
        stopped: The share of paths that stopped. Under `relative_to`, the baseline's paths do not count.

    Example:
        >>> print(emsde.Estimate(mean=1.5, stderr=0.01, paths=1000, seed=1))
        Estimate from 1,000 paths
        mean  stderr      95% interval
         1.5    0.01  1.4804 to 1.5196
    """

    mean: Floats
    stderr: Floats
    paths: int
    seed: SeedLike
    _: KW_ONLY
    degrees_of_freedom: int | None = None
    gradient: Mapping[str, Floats] = field(default_factory=dict)
    gradient_stderr: Mapping[str, Floats] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    scheme: Scheme = EULER
    noise: str = DEFAULT_NOISE
    stopped: float = 0.0

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Gives the confidence interval. It allows for the bias of the steps only if that was estimated.

        Returns:
            `(low, high)`, each shaped like the mean.

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Example:
            >>> low, high = emsde.Estimate(mean=0.0, stderr=1.0, paths=1000, seed=1).interval(0.99)
            >>> round(high, 3)
            2.576
        """
        if not 0 < as_number("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.95, but is {level}")
        half_width = critical_value(level, self.degrees_of_freedom) * self.stderr + self._bias_allowance
        return self.mean - half_width, self.mean + half_width

    @property
    def _bias_allowance(self) -> float:
        return 0.0

    def _rows(self) -> list[list[str]]:
        columns = [np.ravel(column) for column in (self.mean, self.stderr, *self.interval())]
        return [
            [f"{mean:.7g}", f"{stderr:.2g}", f"{low:.6g} to {high:.6g}"]
            for mean, stderr, low, high in zip(*columns, strict=True)
        ]

    def _notes(self) -> list[str]:
        notes = []
        for name, derivatives in self.gradient.items():
            pairs = zip(np.ravel(derivatives), np.ravel(self.gradient_stderr[name]), strict=True)
            notes.append(f"derivative in {name}: {', '.join(f'{mean:.5g} +- {stderr:.2g}' for mean, stderr in pairs)}")
        return notes + [f"caution: {text}" for text in self.cautions]

    def _table(self) -> Table:
        return Table(
            f"Estimate from {self.paths:,} paths", ["mean", "stderr", "95% interval"], self._rows(), self._notes()
        )


def shaped(values: Array, shape: tuple[int, ...]) -> Floats:
    return values.reshape(shape) if shape else float(values[0])
