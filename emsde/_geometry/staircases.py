"""Finds the thresholds at which `floor`, a remainder or a search in a table makes some values jump.

Such a node has a threshold at each whole number or edge, but most may change nothing, as where its argument is clipped.
So each is tested at a few points where the argument crosses it.
"""

from typing import NamedTuple

import numpy as np

from emsde._geometry.probing import Probe, lengths
from emsde._geometry.switches import DiscontinuityTest, bisect, offsets_along
from emsde._graph.calculus import gradient
from emsde._graph.nodes import Node, Vector, state, variable
from emsde._graph.traversal import bind, dependents, depends, substitute, walk
from emsde._types import Array, Params

STAIRCASES = ("floor", "fmod", "search")

_FARTHEST_WHOLE_NUMBER, _CROSSINGS = 2**13, 6
# If there are more thresholds than the first number, only as many as the second are given.
_MOST, _NEAREST = 1024, 64
_MOST_MISSED = 8
# A staircase may go on far beyond the numbers that it is written with.
_SCALES = (1, 1e5, 1e10, 1e15)


class Staircase(NamedTuple):
    """Something may switch wherever the argument is one of the edges. No edges stand for the whole numbers."""

    argument: Node
    edges: bytes | None = None


def own_staircase(node: Node) -> Staircase:
    if node.op == "search":
        return Staircase(node.args[0], node.args[1].value)
    return Staircase(node.args[0] / node.args[1] if node.op == "fmod" else node.args[0])


def staircase_in(margin: Node, x: Vector) -> Staircase | None:
    """For a margin such as x % 1 - 0.5, which is linear in the whole part of one quantity."""
    stairs = [node for node in dependents([margin], x) if node.op in STAIRCASES]
    if len(stairs) != 1 or stairs[0].op == "search":
        return None
    stair, whole = stairs[0], variable("whole part")
    # Such a choice moves a remainder by one period, which gives the same thresholds.
    while choices := [node for node in walk([margin]) if node.op == "select" and stair in walk(node.args[:1])]:
        (margin,) = substitute([margin], {choices[0]: choices[0].args[2]})
    (margin,) = substitute([margin], {stair: whole if stair.op == "floor" else stair.args[0] - whole * stair.args[1]})
    (slope,) = gradient(margin, [whole])
    if slope.is_zero or depends([slope], [whole]):
        return None
    return Staircase(-substitute([margin], {whole: 0})[0] / slope)


def thresholds_of(
    staircase: Staircase, test: DiscontinuityTest, witnesses: Array, params: Params
) -> tuple[Array, bool]:
    """The thresholds, and whether they are all. `witnesses` are samples at which the values are known to jump."""
    (bound,), dim = bind([staircase.argument], params), test.samples.shape[1] - 1
    samples = np.vstack([test.samples * [1, *[scale] * dim] for scale in _SCALES])
    samples, probe = samples[np.argsort(lengths(samples[:, 1:]))], Probe([bound], dim, {})
    heights = probe(samples)[:, 0]
    samples, heights = samples[np.isfinite(heights)], heights[np.isfinite(heights)]
    candidates = np.arange(-_FARTHEST_WHOLE_NUMBER, _FARTHEST_WHOLE_NUMBER + 1.0)
    if staircase.edges is not None:
        candidates = np.unique(np.frombuffer(staircase.edges)[1:])
    jumps = np.zeros(len(candidates), bool)
    for first in range(min(_CROSSINGS, len(samples))):
        part = slice(first, None, _CROSSINGS)
        # These are the smallest samples that lie below each candidate, and at or above it.
        below = np.searchsorted(-np.minimum.accumulate(heights[part]), -candidates, side="right")
        above = np.searchsorted(np.maximum.accumulate(heights[part]), candidates)
        (tried,) = np.nonzero((np.maximum(below, above) < len(heights[part])) & ~jumps)
        starts, ends = (np.column_stack([samples[part][k[tried]], candidates[tried]]) for k in (below, above))
        ends[:, 0] = starts[:, 0]
        strides = (ends - starts)[:, :-1]
        crossings = starts[:, :-1] + bisect(bound - state(dim + 1)[dim], starts, ends)[:, None] * strides
        jumps[tried] = test(crossings, offsets_along(crossings, strides)) == 1
    found, missed = candidates[jumps], candidates[:0]
    if staircase.edges is None:
        seen = probe(witnesses)[:, 0]
        seen = seen[np.abs(seen) < 1e9]
        missed = np.setdiff1d(np.rint(seen[np.abs(seen - np.rint(seen)) < 1e-6]), found)
    found = np.union1d(found, missed)
    # If witnesses show many that the test has missed, there will be more that nothing has shown.
    if len(found) > _MOST or len(missed) > _MOST_MISSED:
        return found[np.argsort(np.abs(found))[:_NEAREST]], False
    return found, True
