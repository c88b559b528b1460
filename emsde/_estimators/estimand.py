"""The quantity that a call of `expectation` estimates, as a sum of valuations. It can be made with one number moved."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from emsde._estimators.gradients.directions import START, Direction
from emsde._estimators.valuation import Sum, Valuation
from emsde._model.parameters import by_name
from emsde._problem.options import Options
from emsde._problem.problem import Problem


@dataclass(frozen=True)
class Estimand:
    read: Callable[[Options], Problem]
    options: Options
    relative_to: Mapping[str, object] | None
    antithetic: bool

    def valuations(self) -> Sum:
        whole = [Valuation(self.read(self.options))]
        if self.relative_to is not None:
            whole.append(Valuation(self.read(self._with_params(self.relative_to)), -1.0))
        if not self.antithetic:
            return whole
        return [Valuation(one.problem.every_other_path(k), one.factor / 2, k == 1) for one in whole for k in (0, 1)]

    def held_in(self, valuation: Valuation) -> Collection[str]:
        """The parameters that do not move in a valuation, because it is the baseline and `relative_to` sets them."""
        return (self.relative_to or ()) if valuation.factor < 0 else ()

    def shifted(self, value: Sum, direction: Direction, shift: float) -> Sum:
        """The valuations `value`, with the direction's number moved."""
        name, place, problem = direction.name, direction.place, value[0].problem
        if name == START:
            move = np.zeros(problem.dynamics.dim)
            move[place] = shift
            return [replace(one, problem=replace(one.problem, x0=one.problem.x0 + move)) for one in value]
        moved = np.array(by_name(self.options.params).get(name, problem.arguments.values[name]), float)
        # A parameter that differs between paths has their axis first.
        moved.T[place[::-1]] += shift
        try:
            # The user has had each warning once already.
            with warnings.catch_warnings(action="ignore"):
                return [one.weighted() for one in replace(self, options=self._with_params({name: moved})).valuations()]
        except (TypeError, IndexError) as error:
            raise TypeError(f"wrt has {name!r}, but the functions cannot take it as a fraction: {error}") from error

    def _with_params(self, changes: Mapping[str, object]) -> Options:
        return replace(self.options, params={**by_name(self.options.params), **changes})
