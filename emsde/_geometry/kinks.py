"""Tells whether a listed jump vanishes on its own surface, by trying points there."""

import numpy as np

from emsde._geometry.jumps import START_TIME, Jump, start_state
from emsde._geometry.probing import Probe, lengths, samples_for
from emsde._graph.calculus import gradient
from emsde._graph.nodes import TIME, state
from emsde._graph.traversal import substitute
from emsde._types import Params

_NEWTON_STEPS = 30


def is_only_a_kink(jump: Jump, dim: int, params: Params) -> bool:
    """It is False unless some points of the surface were found, and the jump is 0 at all of them."""
    place = [TIME, *state(dim)]
    # The step's start is a copy of each sample that stays where it is.
    start = dict(zip((START_TIME, *start_state(dim)), state(2 * dim + 1)[dim:], strict=True))
    margin, *sizes = substitute([jump.margin, *jump.sizes.values()], start)
    probe = Probe([margin, *gradient(margin, place), *sizes], 2 * dim + 1, params)
    samples = samples_for([jump.margin], dim, params)[::4]
    points = np.hstack([samples, samples])
    with np.errstate(all="ignore"):
        values = first = probe(points)
        for _ in range(_NEWTON_STEPS):
            slopes = values[:, 1 : 2 + dim]
            points[:, : 1 + dim] -= slopes * (values[:, 0] / lengths(slopes) ** 2)[:, None]
            values = probe(points)
        is_on_surface = np.abs(values[:, 0]) < 1e-12 * np.abs(first[:, 0])
        there, beside = (np.abs(found[is_on_surface, 2 + dim :]) for found in (values, first))
        # A square root's kink still has the size 1e-6 at this distance from the surface.
        return bool(is_on_surface.any() and not (there > 1e-5 * beside + 1e-300).any())
