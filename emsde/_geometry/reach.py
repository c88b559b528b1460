"""Estimates the reach of a level set from points on it.

The reach is the least of the radii of curvature and of Federer's quotients |q - p|^2 / (2 |n(p) . (q - p)|), over all
points p and q of the surface. The quotients find necks and corners. Sampling can only make the estimate too large.
"""

from collections.abc import Callable

import numpy as np

from emsde import _core
from emsde._geometry.probing import Probe, at_time, lengths
from emsde._geometry.surfaces import Surface
from emsde._graph.nodes import Vector
from emsde._types import Array

# All pairs are formed from at most this many points.
_MOST_FOR_PAIRS = 384
# The random search keeps this many starts, and moves each to the best of its trials in each round.
_STARTS, _TRIALS, _ROUNDS = 8, 32, 40


def estimated_reach(surface: Surface, samples: Array, derivatives: Vector) -> float:
    """The reach, which is 0 at a corner or a crossing. `derivatives` are the margin's gradient and Hessian."""
    dim, points = surface.dim, samples[:, None, 1:]
    probe = Probe(derivatives, dim, {})

    def radii(groups: Array, normals: Array) -> Array:
        values, found = probe(at_time(0, groups[:, 0])), np.empty(len(groups))
        flat = np.eye(dim) - normals[:, 0, :, None] * normals[:, 0, None, :]
        _core.radii_of_curvature(flat @ values[:, dim:].reshape(-1, dim, dim) @ flat, found)
        return found * lengths(values[:, :dim])

    def quotients(groups: Array, normals: Array) -> Array:
        chords = groups[:, 1] - groups[:, 0]
        heights = np.abs((chords * normals[:, 0]).sum(axis=1)) - 1e-12 * lengths(groups).sum(axis=1)
        return lengths(chords) ** 2 / (2 * np.maximum(heights, 0))

    few = points[:: 1 + len(points) // _MOST_FOR_PAIRS, 0]
    normals = surface._dropper(at_time(0, few))[:, dim:]
    places = np.argwhere(~np.eye(len(few), dtype=bool))
    with np.errstate(all="ignore"):
        pairs = few[places[np.argsort(quotients(few[places], normals[places]))[: 8 * _STARTS]]]
        least, where = min(_zoom(surface, radii, points), _zoom(surface, quotients, pairs))
    if least < 1e-7 * (1e-2 + where):
        return 0.0
    return least if least < 1e12 * (1 + where) else np.inf


def _zoom(surface: Surface, measure: Callable[[Array, Array], Array], groups: Array) -> tuple[float, float]:
    """The least measure that a random search finds from groups of points, and how far from the origin that is."""
    random, dim = np.random.default_rng(0), surface.dim

    def measured(groups: Array) -> tuple[Array, Array]:
        dropped = surface._dropper(at_time(0, groups.reshape(-1, dim))).reshape(len(groups), -1, 2 * dim)
        values = measure(dropped[..., :dim], dropped[..., dim:])
        return dropped[..., :dim], np.where(values >= 0, values, np.inf)

    if not len(groups):
        return np.inf, 0.0
    groups, values = measured(groups)
    order = np.argsort(values)[:_STARTS]
    groups, values = groups[order], values[order]
    for _ in range(_ROUNDS):
        scales = np.fmin(values, 1 + lengths(groups[:, 0]))
        widths = scales[:, None] * 2 ** random.uniform(-10, 1, (len(groups), _TRIALS))
        widths[:, 0] = 0
        shape = *widths.shape, *groups.shape[1:]
        trials = groups[:, None] + widths[..., None, None] * random.standard_normal(shape)
        trials, found = measured(trials.reshape(-1, *groups.shape[1:]))
        best = found.reshape(widths.shape).argmin(axis=1) + _TRIALS * np.arange(len(groups))
        groups, values = trials[best], found[best]
    return float(values.min()), float(np.nan_to_num(lengths(groups[values.argmin(), 0])))
