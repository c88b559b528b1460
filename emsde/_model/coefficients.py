"""Traces a model's functions into an equation, and tells later whether those traces still hold."""

from __future__ import annotations

import warnings
from typing import NamedTuple, cast

import numpy as np

from emsde._graph.equation import Column, Equation, Guard
from emsde._graph.nodes import Nodes
from emsde._interrupts import failure_ignored
from emsde._model.noise import columns_of, constant_columns, correlated, with_flux_drift, with_stratonovich_drift
from emsde._tracing import shapes
from emsde._tracing.arguments import Arguments
from emsde._tracing.diagonals import DiagonalOf, as_diagonal
from emsde._tracing.outside import Watch
from emsde._tracing.ownership import is_outside_libraries
from emsde._tracing.shapes import Role
from emsde._tracing.tracer import to_graph
from emsde._tracing.verification import Mismatch, RunRegion
from emsde._types import Array


class Definition(NamedTuple):
    """A model's arguments, as the user gave them."""

    drift: object
    diffusion: object
    correlation: object
    calculus: str
    dim: int


class _Part:
    """One of the model's functions with its trace, and a watch on the outside values that the trace has frozen."""

    def __init__(
        self, source: object, role: Role, arguments: Arguments, region: RunRegion | None, calls_back: bool
    ) -> None:
        self._source, self._role, self._arguments, self._region = source, role, arguments, region
        self.traced = to_graph(source, role, arguments, region, calls_back)
        # A function that is called back reads its outside values afresh.
        self._watch = self._new_watch() if self.traced.is_traced or isinstance(source, DiagonalOf) else None

    def outdated(self) -> list[tuple[str, str]]:
        """The outside values that have changed in a way that matters, each with the function that reads it."""
        names = self._watch.changed() if self._watch else []
        if names and self._traces_alike():
            self._watch, names = self._new_watch(), []
        return [(name, self._role.name) for name in names]

    def _new_watch(self) -> Watch:
        source = self._source
        function = source.__wrapped__ if isinstance(source, DiagonalOf) else getattr(source, "py_func", source)
        return Watch(function, self._arguments.only(self.traced.settings).values, is_outside_libraries)

    def _traces_alike(self) -> bool:
        if not isinstance(self._source, DiagonalOf):
            with failure_ignored(), warnings.catch_warnings(action="ignore"):
                again = to_graph(self._source, self._role, self._arguments, self._region)
                return again.nodes.tolist() == self.traced.nodes.tolist() and again.guards == self.traced.guards
        return False


class Trace(NamedTuple):
    """The equation with the parameters that it takes. Those in `settings` are built into it as plain values."""

    equation: Equation
    taken: frozenset[str] = frozenset()
    settings: frozenset[str] = frozenset()
    # These can verify the trace again. Pickles leave them out.
    parts: tuple[_Part, ...] = ()

    def holds_in(self, region: RunRegion, arguments: Arguments) -> bool:
        """Whether the trace gives the functions' own values there. It takes the outside values to be unchanged."""
        try:
            for part in self.parts:
                if part.traced.verify:
                    part.traced.verify(region, arguments)
        except Mismatch:
            return False
        return True


def trace_model(definition: Definition, arguments: Arguments, region: RunRegion | None, calls_back: bool) -> Trace:
    """With `calls_back`, the functions are called during the run, and not traced."""
    dim, parts = definition.dim, list[_Part]()

    def trace(source: object, role: Role) -> Nodes:
        parts.append(_Part(source, role, arguments, region, calls_back))
        return parts[-1].traced.nodes

    def trace_columns(diffusion: object) -> list[Column]:
        if hasattr(diffusion, "tocsr") or (dim > shapes.LARGE and isinstance(diffusion, np.ndarray)):
            matrix = cast(Array, diffusion.tocsr() if hasattr(diffusion, "tocsr") else diffusion)
            if matrix.ndim == 2 and matrix.shape[0] == dim and matrix.shape[1]:
                return constant_columns(matrix)
        if dim > shapes.LARGE and (diagonal := as_diagonal(diffusion, dim, arguments, region)):
            return columns_of(trace(diagonal, shapes.vector("diffusion", dim)), dim)
        return columns_of(trace(diffusion, shapes.diffusion_matrix(dim)), dim)

    drift = trace(definition.drift, shapes.vector("drift", dim)).tolist()
    columns = given = trace_columns(definition.diffusion)
    correlation, guards = None, cast(tuple[Guard, ...], ())
    if definition.correlation is not None:
        correlation = trace(definition.correlation, shapes.correlation_matrix(dim, len(given)))
        columns, guards = correlated(given, correlation)
    guards += tuple(guard for part in parts for guard in part.traced.guards)
    equation = Equation.from_columns(drift, columns, guards)
    if definition.calculus == "stratonovich":
        equation = with_stratonovich_drift(equation, given, correlation)
    if definition.calculus == "flux":
        equation = with_flux_drift(equation)
    taken = frozenset(name for part in parts for name in part.traced.taken)
    settings = frozenset(name for part in parts for name in part.traced.settings)
    return Trace(equation, taken, settings, tuple(parts))
