"""solve, inv, det and cholesky for small matrices of nodes, by elimination written out in full."""

import math
import operator
from functools import reduce

import numpy as np

from emsde._graph.elimination import back_substitute, eliminate, sparse_rows
from emsde._graph.functions import dot, select, sqrt
from emsde._graph.nodes import ONE, ZERO, Node, Nodes, constant
from emsde._tracing.branches import refuse
from emsde._types import Array

_LARGEST = 16
# A pivot of a correlation matrix within this of 0 counts as 0.
_SINGULAR = 1e-12


def _size_of(matrix: Nodes) -> int:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise np.linalg.LinAlgError(f"the matrix must be square, but has shape {matrix.shape}")
    if len(matrix) > _LARGEST:
        refuse(f"factors a varying matrix of over {_LARGEST} rows", "a smaller or a constant matrix", matrix.flat)
    return len(matrix)


def solve(a: Nodes, b: Nodes) -> Nodes:
    right = b.reshape(len(b), -1)
    if a.ndim == 2 and all(node.is_constant for node in a.flat):
        inverse = np.linalg.inv([[node.value for node in row] for row in a])
        return np.array([[dot(map(constant, row), column) for column in right.T] for row in inverse]).reshape(b.shape)
    _size_of(a)
    rows = sparse_rows(np.hstack([a, right]))
    eliminate(rows)
    return np.array([back_substitute(rows, side) for side in range(right.shape[1])]).T.reshape(b.shape)


def inverse(a: Nodes) -> Nodes:
    return solve(a, np.where(np.eye(len(a), dtype=bool), np.array(ONE), np.array(ZERO)))


def determinant(a: Nodes) -> Nodes:
    if _size_of(a) == 2:
        return np.array(a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0])
    rows = sparse_rows(a)
    sign = eliminate(rows)
    return np.array(reduce(operator.mul, [rows[k][k] for k in range(len(a))], sign))


def cholesky(a: Nodes, upper: bool = False) -> Nodes:
    factor = np.full((_size_of(a), len(a)), ZERO)
    given = a.T if upper else a
    for j in range(len(a)):
        factor[j, j] = sqrt(given[j, j] - dot(factor[j, :j], factor[j, :j]))
        for i in range(j + 1, len(a)):
            factor[i, j] = (given[i, j] - dot(factor[i, :j], factor[j, :j])) / factor[j, j]
    return factor.T if upper else factor


def semidefinite_root(a: Nodes) -> tuple[Nodes, Node]:
    """A lower triangular L with L L' = a for a matrix that may be singular, and the condition that there is none."""
    if all(node.is_constant for node in a.flat):
        return _constant_root(np.array([[node.value for node in row] for row in a]))
    factor, has_none = np.full(a.shape, ZERO), ZERO
    for j in range(len(a)):
        pivot = a[j, j] - dot(factor[j, :j], factor[j, :j])
        factor[j, j] = sqrt(select(pivot > _SINGULAR, pivot, 0))
        has_none |= ~(pivot >= -1e4 * _SINGULAR)
        for i in range(j + 1, len(a)):
            rest = a[i, j] - dot(factor[i, :j], factor[j, :j])
            factor[i, j] = select(pivot > _SINGULAR, rest / factor[j, j], 0)
            has_none |= (pivot <= _SINGULAR) & (abs(rest) > 10 * math.sqrt(_SINGULAR))
    return factor, has_none


def _constant_root(a: Array) -> tuple[Nodes, Node]:
    """`semidefinite_root` on plain numbers, which is far faster for a large matrix."""
    factor = np.zeros_like(a)
    for j in range(len(a)):
        rest = a[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > _SINGULAR:
            factor[j:, j] = rest / math.sqrt(rest[0])
    has_none = not np.abs(np.tril(factor @ factor.T - a)).max() <= 10 * math.sqrt(_SINGULAR)
    return np.array([[constant(entry) for entry in row] for row in factor.tolist()]), constant(has_none)
