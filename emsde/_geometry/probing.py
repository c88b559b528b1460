"""Evaluates graphs at repeatable points of every scale, to answer questions that their form does not settle.

Throughout this folder, a sample is a row that holds a time and then a state.
"""

import numpy as np

from emsde._graph.nodes import TIME, Vector, parameter, state
from emsde._graph.traversal import bind, walk
from emsde._program.procedure import Procedure
from emsde._tape.function import Function
from emsde._types import Array, Params

_CLUSTERS = 256


class Probe:
    """Evaluates graphs of the time and the state at samples."""

    def __init__(self, nodes: Vector, dim: int, params: Params, code: Procedure | None = None) -> None:
        self._values = list(params.values())
        self._function = Function([TIME, *state(dim), *map(parameter, params)], nodes, code)

    def __call__(self, samples: Array) -> Array:
        return self._function(np.hstack([samples, np.broadcast_to(self._values, (len(samples), len(self._values)))]))


def at_time(t: float | Array, points: Array) -> Array:
    return np.column_stack([np.broadcast_to(t, len(points)), points])


def lengths(vectors: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.sqrt(np.square(vectors).sum(axis=-1))


def directions(count: int, dim: int) -> Array:
    normals = np.random.default_rng(0).standard_normal((count, dim))
    return normals / lengths(normals)[:, None]


def ball(count: int, dim: int) -> Array:
    """Points of the unit ball, whose distances from its centre are evenly spread."""
    return directions(count, dim) * np.linspace(0, 1, count)[:, None]


def samples_of_all_scales(dim: int, count: int = 1024) -> Array:
    """Samples in order of size. Half of them lie in the positive orthant, where many models are defined."""
    random = np.random.default_rng(1)
    exponents = np.sort(np.r_[random.uniform(-1, 1, count // 2), random.uniform(-4, 5, count - count // 2)])
    points = random.standard_normal((count, dim)) * 10 ** exponents[:, None]
    points = np.where(np.arange(count)[:, None] // 8 % 2, np.abs(points), points)
    return at_time(random.random(count) * 10.0 ** random.choice([0, 0, 1, 2, 3], count), points)


def samples_for(nodes: Vector, dim: int, params: Params) -> Array:
    """Samples of all scales, then clusters around the numbers that the graphs hold.

    The clusters find a term that acts only for 20 < t < 21, or only near x = 100, since it has those numbers in it.
    """
    numbers = [node.value for node in walk(bind(nodes, params)) if node.is_constant and abs(node.value) < 1e100]
    random = np.random.default_rng(3)
    shape = _CLUSTERS, 1, 1 + dim
    centres = random.choice(np.unique([0, *numbers]), shape) * (random.random(shape) < 0.7)
    spread = 10 ** random.uniform(-2, 0.5, shape) * random.standard_normal((_CLUSTERS, 8, 1 + dim))
    return np.vstack([samples_of_all_scales(dim), (centres + spread).reshape(-1, 1 + dim)])
