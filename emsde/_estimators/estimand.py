"""The quantity that a call of `expectation` estimates, as a sum of valuations. It can be made with one number moved."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from emsde._estimators.gradients.directions import START, Direction
from emsde._estimators.valuation import Sum, Valuation
from emsde._graph.nodes import state
from emsde._model.parameters import by_name
from emsde._problem.options import Options
from emsde._problem.problem import Problem


@dataclass(frozen=True)
class Estimand:
    read: Callable[[Options], Problem]
    options: Options
    relative_to: Mapping[str, object] | None
    antithetic: bool
    # Whether the call has given steps and no gradient. Its paths are then those of `simulate`.
    is_plain: bool
    # This makes a problem's valuation, from the problem and its factor.
    valued: Callable[[Problem, float], Valuation] = Valuation

    def valuations(self) -> Sum:
        whole = [self._valuation(self.options, 1.0)]
        if self.relative_to is not None:
            whole.append(self._valuation(self._with_params(self.relative_to), -1.0))
        if not self.antithetic:
            return whole
        return [
            replace(one, problem=one.problem.every_other_path(k), factor=one.factor / 2, is_mirrored=k == 1)
            for one in whole
            for k in (0, 1)
        ]

    def _valuation(self, options: Options, factor: float) -> Valuation:
        problem = self.read(options)
        if self.is_plain:
            return self.valued(problem, factor).with_usual_stops()
        # An event that changes nothing would only stand in the way of weights and tangents.
        triggers = tuple(one for one in problem.triggers if one.values != state(problem.dynamics.dim))
        return self.valued(replace(problem, triggers=triggers), factor).weighted()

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
                return replace(self, options=self._with_params({name: moved})).valuations()
        except (TypeError, IndexError) as error:
            raise TypeError(f"wrt has {name!r}, but the functions cannot take it as a fraction: {error}") from error

    def _with_params(self, changes: Mapping[str, object]) -> Options:
        return replace(self.options, params={**by_name(self.options.params), **changes})
