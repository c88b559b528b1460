"""Traces a model's functions into an equation, and tells later whether those traces still hold."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from emsde._graph.equation import Column, Equation, Guard
from emsde._graph.nodes import Nodes
from emsde._interrupts import failure_ignored
from emsde._model.noise import columns_of, constant_columns, correlated, with_stratonovich_drift
from emsde._tracing import shapes
from emsde._tracing.arguments import Arguments
from emsde._tracing.diagonals import DiagonalOf, as_diagonal
from emsde._tracing.outside import Watch
from emsde._tracing.shapes import Role
from emsde._tracing.tracer import Traced, to_graph
from emsde._tracing.verification import Mismatch, RunRegion
from emsde._types import Array


class Definition(NamedTuple):
    """A model's arguments, as the user gave them."""

    drift: object
    diffusion: object
    correlation: object
    calculus: str
    dim: int


class Coefficients:
    """With `calls_back`, the functions are called during the run, and not traced."""

    def __init__(
        self, definition: Definition, arguments: Arguments, region: RunRegion | None, calls_back: bool = False
    ) -> None:
        self._arguments, self._region, self._calls_back = arguments, region, calls_back
        self._parts: list[_Part] = []
        self.equation = self._equation_of(definition)
        self.taken = frozenset(name for part in self._parts for name in part.traced.taken)
        self.settings = frozenset(name for part in self._parts for name in part.traced.settings)

    def hold_in(self, region: RunRegion, arguments: Arguments) -> bool:
        """Whether the traces give the functions' own values there. It takes the outside values to be unchanged."""
        try:
            for part in self._parts:
                if part.traced.verify:
                    part.traced.verify(region, arguments)
        except Mismatch:
            return False
        return True

    def outdated(self) -> list[tuple[str, str]]:
        """The outside values that have changed in a way that matters, each with the function that reads it."""
        found = []
        for part in self._parts:
            if part.watch and (names := part.watch.changed()):
                if self._traces_alike(part):
                    part.watch = self._watch(part.source, part.traced)
                else:
                    found += [(name, part.role.name) for name in names]
        return found

    def _equation_of(self, definition: Definition) -> Equation:
        dim = definition.dim
        drift = self._trace(definition.drift, shapes.vector("drift", dim)).tolist()
        columns = given = self._columns(definition.diffusion, dim)
        correlation, guards = None, cast(tuple[Guard, ...], ())
        if definition.correlation is not None:
            correlation = self._trace(definition.correlation, shapes.correlation_matrix(dim, len(given)))
            columns, guards = correlated(given, correlation)
        guards += tuple(guard for part in self._parts for guard in part.traced.guards)
        equation = Equation.from_columns(drift, columns, guards)
        return equation if definition.calculus == "ito" else with_stratonovich_drift(equation, given, correlation)

    def _columns(self, diffusion: object, dim: int) -> list[Column]:
        if hasattr(diffusion, "tocsr") or (dim > shapes.LARGE and isinstance(diffusion, np.ndarray)):
            matrix = cast(Array, diffusion.tocsr() if hasattr(diffusion, "tocsr") else diffusion)
            if matrix.ndim == 2 and matrix.shape[0] == dim and matrix.shape[1]:
                return constant_columns(matrix)
        if dim > shapes.LARGE and (diagonal := as_diagonal(diffusion, dim, self._arguments, self._region)):
            return columns_of(self._trace(diagonal, shapes.vector("diffusion", dim)), dim)
        return columns_of(self._trace(diffusion, shapes.diffusion_matrix(dim)), dim)

    def _trace(self, source: object, role: Role) -> Nodes:
        traced = to_graph(source, role, self._arguments, self._region, self._calls_back)
        # A function that is called back reads its outside values afresh.
        is_frozen = traced.is_traced or isinstance(source, DiagonalOf)
        self._parts.append(_Part(source, role, traced, self._watch(source, traced) if is_frozen else None))
        return traced.nodes

    def _watch(self, source: object, traced: Traced) -> Watch:
        function = source.__wrapped__ if isinstance(source, DiagonalOf) else getattr(source, "py_func", source)
        return Watch(function, self._arguments.only(traced.settings).values)

    def _traces_alike(self, part: _Part) -> bool:
        if not isinstance(part.source, DiagonalOf):
            with failure_ignored(), warnings.catch_warnings(action="ignore"):
                again = to_graph(part.source, part.role, self._arguments, self._region)
                return again.nodes.tolist() == part.traced.nodes.tolist() and again.guards == part.traced.guards
        return False


@dataclass
class _Part:
    source: object
    role: Role
    traced: Traced
    watch: Watch | None
