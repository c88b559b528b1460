"""What a call of `expectation` asks for, as weighted problems. It can be asked again with one number moved."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from emsde._estimators.gradients.directions import START, Direction
from emsde._estimators.valuation import Terms, weighted
from emsde._problem.problem import Problem
from emsde._schemes.scheme import Scheme


@dataclass(frozen=True)
class Question:
    """`read` makes a problem from the parameters and the scheme, always with the same seed."""

    read: Callable[[Mapping[str, object], Scheme], Problem]
    params: Mapping[str, object]
    relative_to: Mapping[str, object] | None
    antithetic: bool

    def terms(self, scheme: Scheme) -> Terms:
        terms = [(self.read(self.params, scheme), 1.0)]
        if self.relative_to is not None:
            terms.append((self.read({**self.params, **self.relative_to}, scheme), -1.0))
        if self.antithetic:
            return [(half, weight / 2) for problem, weight in terms for half in problem.antithetic_halves()]
        return terms

    def held_in(self, weight: float) -> Collection[str]:
        """The parameters that stay as they are in the term of that weight, since `relative_to` has fixed them."""
        return (self.relative_to or ()) if weight < 0 else ()

    def shifted(self, terms: Terms, scheme: Scheme, direction: Direction, shift: float) -> Terms:
        """The same as `terms`, with the direction's number moved."""
        name, place = direction.name, direction.place
        if name == START:
            move = np.zeros(terms[0][0].dynamics.dim)
            move[place] = shift
            return [(replace(problem, x0=problem.x0 + move), weight) for problem, weight in terms]
        value = np.array(self.params.get(name, terms[0][0].arguments.values[name]), float)
        # A parameter that differs between paths has their axis first.
        value.T[place[::-1]] += shift
        try:
            # The user has had each warning once already.
            with warnings.catch_warnings(action="ignore"):
                return weighted(replace(self, params={**self.params, name: value}).terms(scheme))
        except (TypeError, IndexError) as error:
            raise TypeError(f"wrt has {name!r}, but the functions cannot take it as a fraction: {error}") from error
