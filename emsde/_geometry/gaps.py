"""The least distance between two surfaces."""

import numpy as np

from emsde._geometry.probing import Probe, at_time, lengths
from emsde._geometry.surfaces import Hyperplane, Surface
from emsde._graph.nodes import state
from emsde._types import Array

# This many points are located on the second surface by a search, and this many of the closest are then refined.
_CANDIDATES, _PAIRS = 64, 4


def gap_between(first: Surface, second: Surface, samples: Array) -> tuple[float, Array]:
    """The least distance between two surfaces, 0 if they cross, and a point where it is."""
    if isinstance(first, Hyperplane) and isinstance(second, Hyperplane):
        normal, other = first.unit_normal, second.unit_normal
        if (normal == other).all():
            return abs(first.offset - second.offset), first.offset * normal
    regions = [at_time(0, surface._default_region()) for surface in (first, second)]
    on_first, _ = first._drop(np.vstack([samples, *regions]))
    points = np.ascontiguousarray(on_first[:, 1:])
    sides = Probe([second._margin(state(first.dim))], first.dim, {})(on_first)[:, 0]
    if second._searches:
        # A search is slow, so it starts only from the points that have some point of the surface near them.
        points = points[np.argsort(lengths(second._dropper(on_first)[:, : first.dim] - points))[:_CANDIDATES]]
    points = points[np.argsort(np.abs(second._locate_all(points).distances))[:_PAIRS]]
    # Projecting back and forth converges to a closest pair of points.
    for _ in range(50):
        before = points
        points, distances, _, _ = first._locate_all(second._locate_all(points).feet)
        if np.allclose(before, points, rtol=1e-12, atol=0):
            break
    best = np.argmin(np.nan_to_num(np.abs(distances), nan=np.inf))
    crosses = (sides > 0).any() and (sides < 0).any()
    touches = abs(distances[best]) <= 1e-9 * lengths(points[best])
    return 0.0 if crosses or touches else float(abs(distances[best])), points[best]
