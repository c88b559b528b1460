"""The course that `expectation` and `distribution` share: from their arguments to an estimator, a span and a scheme."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from emsde import _core
from emsde._estimators.estimand import Estimand
from emsde._estimators.estimate import Estimate
from emsde._estimators.fixed import OnFixedGrid
from emsde._estimators.gradients.directions import read_wrt
from emsde._estimators.gradients.gradient import with_gradient
from emsde._estimators.mixture import Mixture
from emsde._estimators.tolerance.estimator import Tolerance, ToTolerance, read_budget
from emsde._estimators.tolerance.horizon import HorizonSearch
from emsde._estimators.tolerance.method import bridged_if_sound, is_sooner
from emsde._estimators.tolerance.refinement import COST_WITHOUT_HOPE, Limits
from emsde._estimators.valuation import Sum
from emsde._problem.arguments import DEFAULT_NOISE, MAX_PATHS, read_seed, read_span, read_steps, start_if_endless
from emsde._problem.options import Options
from emsde._problem.reading import paths_implied, read_problem
from emsde._schemes.adaptive import Adaptive
from emsde._schemes.bridged import Bridged
from emsde._schemes.euler import EULER
from emsde._validation import as_count

Span = float | Sequence[float]


class Call:
    """`given` holds the arguments of the public function that `caller` names."""

    def __init__(self, caller: str, given: Mapping[str, Any]) -> None:
        self._given, options = given, Options.among(given)
        scheduler, has_tolerance = options.scheduler(), given["tol"] is not None or given.get("rtol") is not None
        self._may_choose_scheme = given["scheme"] is None
        # Every problem of the call must have the same seed.
        options = replace(options, seed=read_seed(options.seed).reported)
        if self._may_choose_scheme:
            options = replace(options, scheme=EULER)
        if given["noise"] is None:
            options = replace(options, noise="sobol" if has_tolerance else DEFAULT_NOISE)
        self.estimator: OnFixedGrid | ToTolerance
        if not has_tolerance:
            if given["max_time"] is not None:
                raise ValueError("max_time limits a call with a tolerance; give tol in place of paths and steps")
            paths, steps = self._read_paths(), read_steps(given["steps"], given["dt"], *read_span(given["t_span"]))
            self.estimator = OnFixedGrid(options, scheduler, steps, paths)
        elif all(given[name] is None for name in ("steps", "dt", "paths")):
            limits = Limits(as_count("max_steps", given["max_steps"], least=8, most=_core.MAX_STEPS), may_grow=True)
            tolerance = Tolerance.read(given["tol"], given.get("rtol"))
            budget = read_budget(given["max_cost"], given["max_time"])
            self.estimator = ToTolerance(options, scheduler, budget, tolerance, limits, caller)
        else:
            raise ValueError("tol chooses the steps and the paths; give either tol or rtol, or paths with steps or dt")

    def _read_paths(self) -> int:
        given, antithetic = self._given, self._given["antithetic"]
        paths = (
            paths_implied(given["model"], given["x0"], given["params"]) if given["paths"] is None else given["paths"]
        )
        if paths is None:
            raise TypeError("give tol, as in tol=1e-3, or else paths and steps, as in paths=10_000, steps=512")
        count = as_count("paths", paths, least=4 if antithetic else 2, most=MAX_PATHS)
        if antithetic and count % 2:
            raise ValueError(f"antithetic paths come in pairs, but paths={count} is odd; use {count + 1}")
        return count

    @property
    def endless_start(self) -> float | None:
        """The start of the span, if the span has no end and may have none."""
        return start_if_endless(self._given["t_span"]) if isinstance(self.estimator, ToTolerance) else None

    def estimand(self, span: Span, outputs: Mapping[str, object], is_plain: bool = False) -> Estimand:
        given, estimator = self._given, self.estimator
        steps = estimator.steps if is_plain else None
        read = partial(
            read_problem, given["model"], given["x0"], span, paths=estimator.paths, outputs=outputs, steps=steps
        )
        return Estimand(read, estimator.options, None, given["antithetic"], is_plain)

    def finite_span(self, estimand_over: Callable[[Span], Estimand]) -> Span:
        """The span, with an end in place of none. The estimator is told what that leaves out."""
        estimator, start = self.estimator, self.endless_start
        if start is None or not isinstance(estimator, ToTolerance):
            span: Span = self._given["t_span"]
            return span

        def over(length: float) -> Sum:
            # The run itself gives each warning once.
            with warnings.catch_warnings(action="ignore"):
                value = estimand_over((start, start + length)).valuations()
            return self.bridged_if_sound(value) or value

        if isinstance(estimator.options.scheme, Adaptive):
            raise ValueError("t_span=np.inf cannot take Adaptive; leave the scheme out, or give a finite span")
        length, estimator.tail = HorizonSearch(over, estimator.tolerance, estimator.budget, estimator.scheduler).find()
        if np.isinf(estimator.tail).any():
            estimator.budget = estimator.budget.part(COST_WITHOUT_HOPE)
        # A derivative's tail may fall more slowly than the value's, as that in the rate of a discount does.
        return start, start + length * (2 if self._given["wrt"] else 1)

    def bridged_if_sound(self, value: Sum) -> Sum | None:
        return bridged_if_sound(value) if self._may_choose_scheme else None

    def on_best_scheme(self, value: Sum) -> Sum:
        """The estimator is told of the choice."""
        estimator, bridged = self.estimator, self.bridged_if_sound(value)
        if not bridged:
            return value
        if (
            self._given["wrt"] is None
            and isinstance(estimator, ToTolerance)
            and not is_sooner(bridged, value, estimator)
        ):
            return value
        estimator.options = replace(estimator.options, scheme=Bridged())
        return bridged

    def answer(self, estimand: Estimand, value: Sum) -> Estimate:
        wrt, estimator = self._given["wrt"], self.estimator
        wanted = None if wrt is None else read_wrt(wrt, value[0].problem, self._given["x0"])
        if wanted and wanted.directions:
            return with_gradient(estimator, replace(estimand, options=estimator.options), value, wanted)
        return estimator.estimate(Mixture(value))[0]
