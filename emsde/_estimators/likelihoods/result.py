"""`LogLikelihood`: what `log_likelihood` returns."""

import math
from dataclasses import dataclass

from emsde._estimators.estimate import Estimate
from emsde._tables import Table
from emsde._types import Array, Floats


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LogLikelihood(Estimate):
    """An `Estimate` of the logarithm of a series' density. Its `paths` are those for each gap.

    Attributes:
        terms: For each observation that is predicted, its log density given the earlier ones. They add up to the mean.
        filtered: With `observe`, the mean of the state at each time, given the rows up to it. Otherwise None.
        filtered_stderr: Its standard error, which leaves out the bias of the steps.
        steps: The steps in each gap. With a tolerance, some gaps may take a multiple of them.
        bias: The likely size of the steps' bias, which the interval allows for. It is NaN if the steps were given.
        converged: Whether there is evidence that the tolerance was reached. It is None if the steps were given.

    Example:
        >>> emsde.log_likelihood(emsde.Model(0, 1), [0, 1, 2], [0, 0, 1], seed=1).terms.round(2)
        array([-0.92, -1.42])
    """

    terms: Array
    filtered: Array | None
    filtered_stderr: Array | None
    steps: int
    bias: float
    converged: bool | None

    @property
    def _bias_allowance(self) -> Floats:
        return 0.0 if math.isnan(self.bias) else self.bias

    def _method(self) -> Table:
        verdict = {None: "", True: "Converged: ", False: "Not converged: "}[self.converged]
        sizes = f"{len(self.terms):,} observations, and in each gap {self.steps:,} steps of "
        return Table(verdict + sizes + super()._method().title, [], [])
