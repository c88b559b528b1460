"""From the diffusion as it was given to the columns of an Itô equation with independent Brownian motions."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emsde._graph.calculus import require_derivatives
from emsde._graph.equation import Column, Equation, Guard
from emsde._graph.functions import dot, total
from emsde._graph.nodes import ONE, ZERO, Node, Nodes, constant
from emsde._tracing.linear_algebra import semidefinite_root
from emsde._types import Array
from emsde._validation import as_array

_NO_CORRELATION = "is no correlation matrix: it must be symmetric and positive semi-definite, with ones on its diagonal"


def columns_of(nodes: Nodes, dim: int) -> list[Column]:
    """A number stands for a multiple of the identity, and a vector for a diagonal."""
    if nodes.ndim < 2:
        return [{i: entry} for i, entry in enumerate(np.broadcast_to(nodes, dim))]
    return [dict(enumerate(column)) for column in nodes.T]


def constant_columns(matrix: Array) -> list[Column]:
    """Only the entries that are not zero are touched, so the matrix may be one of SciPy's sparse ones."""
    rows, places = matrix.nonzero()
    entries = as_array("diffusion", matrix[rows, places] if len(rows) else [])
    columns: list[dict[int, Node]] = [{} for _ in range(matrix.shape[1])]
    for i, j, entry in sorted(zip(rows.tolist(), places.tolist(), np.ravel(entries).tolist(), strict=True)):
        columns[j][i] = constant(entry)
    return list(columns)


def correlated(columns: Sequence[Column], correlation: Nodes) -> tuple[list[Column], tuple[Guard, ...]]:
    """The columns times a root of the correlation matrix, and a guard if that matrix may be none."""
    root, is_invalid = semidefinite_root(correlation)
    for gap in [*(correlation.diagonal() - 1), *(correlation - correlation.T)[np.triu_indices(len(columns), 1)]]:
        is_invalid |= abs(gap) > 1e-8
    if is_invalid.is_constant and not is_invalid.is_zero:
        raise ValueError(f"correlation {_NO_CORRELATION}")
    mixed: list[Column] = []
    for weights in root.T:
        terms = defaultdict(list)
        for column, weight in zip(columns, weights, strict=True):
            if not weight.is_zero:
                for i, entry in column.items():
                    terms[i].append(entry * weight)
        mixed.append({i: total(terms[i]) for i in sorted(terms)})
    return mixed, () if is_invalid.is_zero else (Guard(is_invalid, f"correlation {_NO_CORRELATION}"),)


def with_stratonovich_drift(equation: Equation, before: Sequence[Column], correlation: Nodes | None) -> Equation:
    """Adds half the covariation of each column with its own Brownian motion. `before` are the columns as given."""
    entries = [entry for column in before for entry in column.values()]
    require_derivatives("calculus='stratonovich'", "diffusion", entries, or_else="give the Itô drift")
    drift = list(equation.drift)
    for k, column in enumerate(before):
        direction = column
        if correlation is not None:
            rows = sorted({i for other in before for i in other})
            direction = {i: dot([other.get(i, ZERO) for other in before], correlation[:, k]) for i in rows}
        for i, slope in zip(column, equation.along(list(column.values()), direction), strict=True):
            drift[i] += 0.5 * slope
    return replace(equation, drift=tuple(drift))


def with_flux_drift(equation: Equation) -> Equation:
    """Adds half the divergence of each row of a = sigma sigma^T, which makes the generator div(a grad u) / 2."""
    require_derivatives("calculus='flux'", "diffusion", equation.noise_entries, or_else="give the Itô drift")
    drift = list(equation.drift)
    for column in equation.columns.values():
        for j, across in column.items():
            for i, slope in zip(
                column, equation.along([entry * across for entry in column.values()], {j: ONE}), strict=True
            ):
                drift[i] += 0.5 * slope
    return replace(equation, drift=tuple(drift))
