"""Decides whether graphs are bounded on a region: by proof where that can be had, and otherwise by a witness.

Interval arithmetic on the whole region settles most cases. If it does not, the region is cut into boxes, again and
again, until each has a finite bound. Boxes that never get one close in on a pole, or on a place where the graph is
undefined. Growth shows as a size that still rises between 10^15 and 10^30, where the search ends.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from emsde._check.region import Region, samples_in
from emsde._geometry.probing import Probe
from emsde._graph.intervals import Interval, enclose
from emsde._graph.nodes import ZERO, Node, Vector
from emsde._graph.traversal import bind, is_opaque, walk
from emsde._interrupts import failure_ignored
from emsde._types import Array, Params

_FARTHEST = 1e30
_SAMPLES = 2048
_MOST_BOXES, _BOXES_TO_FOLLOW = 20_000, 64
# A double has 52 bits and 4^26 = 2^52, so after this many cuts into four a side is as short as rounding allows.
_CUTS_FOR_EACH_SIDE = 26
_MOST_SIDES_TO_CUT = 8


class Verdict(NamedTuple):
    """`witness` is a state where boundedness fails, and `size` the largest value seen at ordinary samples."""

    outcome: Literal["bounded", "grows", "has a pole", "is undefined", "unknown"]
    witness: Array | None = None
    size: float = math.nan


def boundedness(nodes: Vector, region: Region, params: Params) -> Verdict:
    """Only a proof gives "bounded", so a black box is at best "unknown"."""
    dim, nodes = len(region.low) - 1, list(dict.fromkeys(bind(nodes, params))) or [ZERO]
    probe = Probe(nodes, dim, {})
    size = float(np.abs(_evaluate(probe, samples_in(region, _SAMPLES))).max())
    bounds = enclose(nodes, region.box)
    is_proved = True
    for node, bound in zip(nodes, bounds, strict=True):
        if not np.isfinite(bound.size):
            verdict = _Search(node, region).run()
            if verdict.witness is not None:
                return verdict
            is_proved &= verdict.outcome == "bounded"
    return Verdict("bounded" if is_proved else "unknown", size=size)


def _evaluate(probe: Probe, samples: Array) -> Array:
    """The values at the samples, or zeros if a black box refuses points so far from where it is meant to be used."""
    with failure_ignored():
        return probe(samples)
    return np.zeros((len(samples), 1))


class _Search:
    """The search for one graph. Boxes are held as their corners, in asinh of the coordinates."""

    def __init__(self, node: Node, region: Region) -> None:
        self._node, self._region = node, region
        self._probe = Probe([node], len(region.low) - 1, {})
        present = set(walk([node]))
        self._sides = [k for k, name in enumerate(region.names) if name in present and region.low[k] < region.high[k]]
        constants = [abs(part.value) for part in present if part.is_constant and abs(part.value) < 1e9]
        # Beyond this distance the graph's own numbers no longer matter.
        self._near = 1e6 * max([1.0, *constants])

    def run(self) -> Verdict:
        sampled = [samples_in(self._region, _SAMPLES, scale) for scale in (100, self._near, 1e15, _FARTHEST)]
        ordinary, *beyond = [self._sizes(samples) for samples in sampled]
        if np.isnan(ordinary).any():
            return Verdict("is undefined", _smallest(sampled[0][np.isnan(ordinary)]))
        # Far out, overflow may give NaN for a graph that is bounded.
        near, far, farthest = (np.nan_to_num(part, nan=0, posinf=np.inf) for part in beyond)
        usual = max(ordinary.max(), near.max())
        if farthest.max() > 1.1 * max(usual, far.max()) or np.isinf(farthest).any():
            samples, values = np.vstack(sampled), np.concatenate([ordinary, near, far, farthest])
            return Verdict("grows", _smallest(samples[values >= min(2 * ordinary.max(), values.max())]))
        if is_opaque([self._node]) or len(self._sides) > _MOST_SIDES_TO_CUT or not self._sides:
            return Verdict("unknown")
        return self._cut_boxes(limit=100 * usual)

    def _sizes(self, samples: Array) -> Array:
        return np.abs(_evaluate(self._probe, samples)[:, 0])

    def _cut_boxes(self, limit: float) -> Verdict:
        low, high = (np.arcsinh(np.clip(end, -_FARTHEST, _FARTHEST))[None] for end in self._region)
        is_complete, peaks = True, []
        for turn in range(_CUTS_FOR_EACH_SIDE * len(self._sides)):
            low, high = _cut_in_four(low, high, self._sides[turn % len(self._sides)])
            corners = [np.clip(np.sinh(end), *self._region) for end in (low, high)]
            box = dict(zip(self._region.names, map(Interval, corners[0].T, corners[1].T), strict=True))
            bounds = np.broadcast_to(enclose([self._node], box)[0].size, len(low))
            extent = np.maximum(*map(np.abs, corners))[:, self._sides].max(axis=1)
            # A box near the origin is settled by any finite bound. A far one needs a small bound, to rule out growth.
            is_open = ~((bounds <= limit) | (np.isfinite(bounds) & (extent <= self._near)))
            low, high = low[is_open], high[is_open]
            if not len(low):
                return Verdict("bounded" if is_complete else "unknown")
            centres = np.sinh((low + high) / 2)
            sizes, is_far = self._sizes(centres), np.abs(centres[:, self._sides]).max(axis=1) > self._near
            if (undefined := np.isnan(sizes) & ~is_far).any():
                return Verdict("is undefined", _smallest(centres[undefined]))
            if (grown := is_far & (sizes > limit) & (extent[is_open] > 1e6 * self._near)).any():
                return Verdict("grows", _smallest(centres[grown]))
            largest = np.argsort(-np.nan_to_num(sizes, nan=0))
            peaks.append((sizes[largest[0]], centres[largest[0], 1:]))
            if len(low) > (_MOST_BOXES if is_complete else _BOXES_TO_FOLLOW):
                # There is no hope of a proof, but the boxes with the largest values may still lead to a pole.
                is_complete = False
                low, high = low[largest[:_BOXES_TO_FOLLOW]], high[largest[:_BOXES_TO_FOLLOW]]
        # At a pole, the largest value keeps rising as the boxes shrink.
        (last, place), halfway = peaks[-1], max(size for size, _ in peaks[: len(peaks) // 2])
        return Verdict("has a pole", place) if last > 1.5 * halfway else Verdict("unknown")


def _cut_in_four(low: Array, high: Array, side: int) -> tuple[Array, Array]:
    cuts = np.linspace(low[:, side], high[:, side], 5, axis=1)
    low, high = low.repeat(4, axis=0), high.repeat(4, axis=0)
    low[:, side], high[:, side] = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    return low, high


def _smallest(samples: Array) -> Array:
    """The state of the sample that is closest to the origin, since that one reads best."""
    return samples[np.abs(samples[:, 1:]).max(axis=1).argmin(), 1:]
