"""The values of the parameters, and the forms in which a user's function gets them.

A number or a small array can be traced as symbols, one for each entry, so that it can change with no new trace.
Every other value is a setting: the function gets the value itself, and a change needs a new trace. A number or an array
is a setting too if the function cannot take it as a symbol, as in `range(n)`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from emsde._graph.functions import as_condition
from emsde._graph.nodes import Nodes, parameter

_LARGEST_SYMBOLIC_ARRAY = 2048


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of the graph's parameters that stand for a number or an array."""
    return [f"{name}{list(place)}" for place in np.ndindex(shape)] if shape else [name]


def is_numeric(value: object) -> bool:
    return isinstance(value, int | float) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf")


class Arguments(NamedTuple):
    """The parameters' values by name. For a name in `per_path`, `values` has the first path's value."""

    values: Mapping[str, Any]
    per_path: frozenset[str] = frozenset()

    def only(self, names: Iterable[str]) -> Arguments:
        values = {name: self.values[name] for name in names}
        return Arguments(values, self.per_path.intersection(values))

    @property
    def numbers(self) -> dict[str, float]:
        """The value of each number and array entry that could be traced as a symbol, by its name in the graph."""
        numbers: dict[str, float] = {}
        for name, value in self.values.items():
            if isinstance(value, int | float):
                numbers[name] = float(value)
            elif self._can_be_symbolic(name):
                numbers |= zip(entry_names(name, value.shape), value.astype(float).ravel().tolist(), strict=True)
        return numbers

    @property
    def settings(self) -> frozenset[str]:
        """The names that are never traced as symbols. Flags are among them, since most choose between formulas."""
        return self._shared(lambda name: not self._can_be_symbolic(name) or self.kind(name) == "b")

    @property
    def integers(self) -> frozenset[str]:
        return self._shared(lambda name: self.kind(name) in "iu")

    @property
    def arrays(self) -> frozenset[str]:
        return self._shared(lambda name: isinstance(self.values[name], np.ndarray))

    def owners(self, parameters: Iterable[str]) -> frozenset[str]:
        """The shared names that the given graph parameters are entries of."""
        owners = {parameter.partition("[")[0] for parameter in parameters}
        return self._shared(owners.__contains__)

    def nodes(self, name: str) -> Nodes:
        shape = np.shape(self.values[name])
        entries = map(parameter, entry_names(name, shape))
        return np.array(list(map(as_condition, entries) if self.kind(name) == "b" else entries)).reshape(shape)

    def _shared(self, test: Callable[[str], bool]) -> frozenset[str]:
        return frozenset(name for name in self.values if name not in self.per_path and test(name))

    def kind(self, name: str) -> str:
        return np.asarray(self.values[name]).dtype.kind if is_numeric(self.values[name]) else "O"

    def _can_be_symbolic(self, name: str) -> bool:
        value = self.values[name]
        return is_numeric(value) and (name in self.per_path or np.size(value) <= _LARGEST_SYMBOLIC_ARRAY)
