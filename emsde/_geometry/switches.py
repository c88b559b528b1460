"""The switches in a graph, and which of them make it jump."""

from typing import NamedTuple

import numpy as np

from emsde._geometry.probing import Params, Probe, bind, samples_of_all_scales
from emsde._graph.nodes import TIME, Node, Vector, apply, select, state, variables
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import dependents, depends, substitute, walk
from emsde._tape.function import Array, Function
from emsde._tape.procedure import Procedure

_MOST_WITNESSES = 192
_BISECTIONS = 54


class Switch(NamedTuple):
    level: Node  # zero where it switches
    witnesses: Array  # samples where it makes a jump; none if it was never seen to switch


def level_of(node: Node) -> Node | None:
    if node.op in COMPARISONS:
        a, b = sorted(node.args, key=lambda arg: (arg.is_constant, arg.digest))
        return a - b
    if node.op in ("floor", "fmod"):
        turns = node.args[0] if node.op == "floor" else node.args[0] / node.args[1]
        return turns - apply("floor", turns + 0.5)
    # x / abs(x) jumps without a comparison.
    return node.args[0] if node.op == "absolute" else None


def switching_nodes(roots: Vector, dim: int) -> dict[Node, Node]:
    """Each node that switches with the state, and its level."""
    moving = dependents(roots, state(dim))
    return {node: level for node in walk(roots) if node in moving and (level := level_of(node)) is not None}


class JumpTest:
    """A jump, unlike a kink or a steep slope, is larger than the change over a far longer way on either side."""

    def __init__(self, values: Vector, dim: int, params: Params) -> None:
        self.probe, self.samples = Probe(values, dim, params), samples_of_all_scales(dim)
        sizes = np.abs(self.probe(self.samples))
        self._rounding = 1e-12 * np.minimum(np.where(np.isfinite(sizes), sizes, 0).max(axis=0), 1)

    def __call__(self, samples: Array, offsets: Array) -> Array:
        """1 where the values jump across a sample along its small offset, 0 where not, NaN where undefined."""
        far_below, far_above, below, above = (self.probe(samples + k * offsets) for k in (-1, 1, -1e-3, 1e-3))
        with np.errstate(all="ignore"):
            gap, change_beside = np.abs(above - below), np.abs(far_above - above) + np.abs(far_below - below)
            jumps = (gap > change_beside) & (gap > 1e-9 * np.abs(above) + self._rounding)
        return np.where(jumps.any(axis=1), 1.0, np.where(np.isfinite(gap).all(axis=1), 0.0, np.nan))


def bisect(level: Node, starts: Array, ends: Array) -> Array:
    """For each pair of samples, the fraction of the way at which `level` changes sign; NaN if it does not."""
    present = set(walk([level]))
    names = {k: name for k, name in enumerate((TIME, *state(starts.shape[1] - 1))) if name in present}
    used, start, stride = list(names), variables("start", len(names)), variables("stride", len(names))

    def sign_at(fraction: Node | float) -> Node:
        place = {name: a + fraction * b for name, a, b in zip(names.values(), start, stride, strict=True)}
        (value,) = substitute([level], place)
        return select(value > 0, 1, select(value < 0, -1, value))

    code = Procedure()
    first, low, width, running = code.declare([sign_at(0), 0, 0.5, abs(sign_at(0) - sign_at(1)) > 0])
    with code.loop(running, _BISECTIONS):
        code.assign([low, width], [select(apply("equal", sign_at(low + width), first), low + width, low), width / 2])
    function = Function([*start, *stride], [select(running, low, np.nan)], code)
    return function(np.hstack([starts[:, used], (ends - starts)[:, used]]))[:, 0]


def find_jumps(values: Vector, dim: int, params: Params) -> list[Switch]:
    """The switches that are not shown to be mere kinks."""
    levels = dict.fromkeys(switching_nodes(values, dim).values())
    if not levels:
        return []
    test, jumps = JumpTest(values, dim, params), []
    starts, ends = test.samples[:-1], test.samples[1:].copy()
    ends[:, 0] = starts[:, 0]
    for level, bound in zip(levels, bind(list(levels), params), strict=True):
        if not depends([bound], state(dim)):
            continue
        fractions = bisect(bound, starts, ends)
        found = np.flatnonzero(np.isfinite(fractions))
        found = found[:: 1 + len(found) // _MOST_WITNESSES]
        strides = ends[found] - starts[found]
        crossings = starts[found] + fractions[found, None] * strides
        verdicts = test(crossings, 1e-8 * strides)
        if (verdicts == 1).any() or not (verdicts == 0).any():
            jumps.append(Switch(level, crossings[verdicts == 1]))
    return jumps
