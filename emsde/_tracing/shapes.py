"""The shape that each kind of function must return, and the spellings that stand for it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emsde._graph.nodes import ONE, ZERO, Nodes, state
from emsde._graph.traversal import depends
from emsde._types import Array

MAX_NOISES = 10_000
# A system of more coordinates than this counts as large.
LARGE = 64


class ShapeError(ValueError):
    pass


class Role(NamedTuple):
    """What a function is for. `dim` is the length of its second argument, and `conform` checks and shapes its value."""

    name: str
    dim: int
    conform: Callable[[Nodes], Nodes]
    usual_shape: tuple[int, ...] | None  # A function that cannot be tried out is assumed to have this shape.
    has_one_shape: bool = False
    # A condition that returns nothing does not hold.
    is_condition: bool = False

    def conform_numbers(self, value: Array, shape: tuple[int, ...]) -> Array:
        """The numbers that a function gave, laid out as `conform` lays out nodes of that shape, and flattened."""
        if value.size == 1 and len(shape) == 2 and self.name in ("diffusion", "correlation"):
            on, off = (value.item(), 0) if self.name == "diffusion" else (1, value.item())
            value = np.where(np.eye(*shape), on, off)
        return (value if value.size == math.prod(shape) else np.broadcast_to(value, shape)).ravel()


def number(name: str, dim: int, fix: str = "pick or combine its entries") -> Role:
    def conform(value: Nodes) -> Nodes:
        if value.size != 1:
            raise ShapeError(f"{name} must give one number, but gives shape {value.shape}; {fix}")
        return value.reshape(())

    return Role(name, dim, conform, ())


def condition(name: str, dim: int) -> Role:
    fix = "write np.any(...) if one entry is enough, or np.all(...) if all must hold"
    return number(name, dim, fix)._replace(is_condition=True)


def any_shape(name: str, dim: int) -> Role:
    def conform(value: Nodes) -> Nodes:
        if value.size == 0:
            raise ShapeError(f"{name} gives no numbers; return a number or a vector")
        return value

    return Role(name, dim, conform, ())


def vector(name: str, dim: int) -> Role:
    def conform(value: Nodes) -> Nodes:
        if value.ndim == 0 and not depends([value.item()], state(dim)):
            return np.full(dim, value.item())
        if value.size != dim or dim not in (value.shape or (1,)):
            raise ShapeError(
                f"{name} has shape {value.shape}, but dim={dim} needs shape ({dim},); "
                "give one number for each coordinate, or change dim"
            )
        return value.reshape(dim)

    return Role(name, dim, conform, (dim,), has_one_shape=True)


def diffusion_matrix(dim: int) -> Role:
    def conform(value: Nodes) -> Nodes:
        if value.ndim == 0:
            return value if dim > LARGE else np.where(np.eye(dim, dtype=bool), value, np.array(ZERO))
        if value.ndim == 1 and dim > 1:
            raise ShapeError(
                f"diffusion is a vector of length {len(value)}, which is ambiguous: write np.diag(v) for a noise of "
                f"its own on each coordinate, or one column, np.reshape(v, ({dim}, 1)), for one noise on all"
            )
        if dim == 1 and value.size in value.shape:
            value = value.reshape(1, -1)
        if value.ndim != 2 or len(value) != dim or not 0 < value.shape[1] <= MAX_NOISES:
            raise ShapeError(
                f"diffusion has shape {value.shape}, but dim={dim} needs a number or shape ({dim}, m), "
                f"with m from 1 to {MAX_NOISES:,}; give one row for each coordinate, or change dim"
            )
        return value

    return Role("diffusion", dim, conform, () if dim == 1 else None)


def correlation_matrix(dim: int, noises: int) -> Role:
    """A number stands for the correlation of every pair."""

    def conform(value: Nodes) -> Nodes:
        if value.size == 1:
            return np.where(np.eye(noises, dtype=bool), np.array(ONE), value.reshape(()))
        if value.shape != (noises, noises):
            raise ShapeError(
                f"correlation has shape {value.shape}, but the diffusion has {noises} columns; "
                f"give a number or shape ({noises}, {noises})"
            )
        return value

    return Role("correlation", dim, conform, (noises, noises))
