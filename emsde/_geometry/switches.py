"""The one list of a graph's switches, and the one test of whether each makes it jump.

A switch is a node that changes its formula where some function, its margin, is zero. A comparison is one, and so are
abs and floor. Many switches make only a kink, so each is tested at points where its margin changes sign.
"""

from typing import NamedTuple

import numpy as np

from emsde._geometry.probing import Probe, at_time, lengths, samples_for
from emsde._graph.functions import equal, floor, select
from emsde._graph.nodes import TIME, Node, Vector, apply, state, table, variables
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import bind, dependents, depends, substitute, walk
from emsde._program.procedure import Procedure
from emsde._tape.function import Function
from emsde._types import Array, Params

_MOST_WITNESSES = 50_000  # for all switches together
_BISECTIONS = 54
# These need no comparison to be discontinuous, as x / abs(x) shows. The number says which operand is the margin.
_IMPLICIT = {"absolute": 0, "divide": 1, "arctan2": 0}


class Switch(NamedTuple):
    node: Node
    margin: Node

    @property
    def is_step(self) -> bool:
        """Whether the node itself jumps, as a comparison does and abs does not."""
        return self.node.op not in _IMPLICIT


class SuspectedJump(NamedTuple):
    """`witnesses` are samples where a graph jumps as the margin passes 0. There are none if it never passed 0."""

    margin: Node
    witnesses: Array


def margin_of(node: Node) -> Node | None:
    """The node's margin, if it is a switch."""
    if node.op in COMPARISONS:
        a, b = sorted(node.args, key=lambda arg: (arg.is_constant, arg.digest))
        return a - b
    if node.op in ("floor", "fmod"):
        turns = node.args[0] if node.op == "floor" else node.args[0] / node.args[1]
        return turns - floor(turns + 0.5)
    if node.op == "search":
        edges = np.frombuffer(node.args[1].value)
        # np.searchsorted's table starts at minus infinity. Other searches serve interpolation, which is continuous.
        if edges[0] > -np.inf:
            return None
        nearest = apply("search", node.args[0], table(np.r_[-np.inf, edges[1:-1] / 2 + edges[2:] / 2]))
        return node.args[0] - apply("take", nearest, table(edges[1:]))
    return node.args[_IMPLICIT[node.op]] if node.op in _IMPLICIT else None


def switches_in(roots: Vector, leaves: Vector) -> list[Switch]:
    """The switches that depend on one of the leaves, each after those inside it."""
    moving = dependents(roots, leaves)
    return [Switch(node, margin) for node in walk(roots) if node in moving and (margin := margin_of(node)) is not None]


def steps_in(roots: Vector, leaves: Vector) -> list[Node]:
    return [switch.node for switch in switches_in(roots, leaves) if switch.is_step]


def offsets_along(samples: Array, ways: Array) -> Array:
    """Offsets that are short, yet far above the rounding of the samples."""
    with np.errstate(all="ignore"):
        return ways * (1e-10 * (1e-2 + lengths(samples[:, 1:])) / lengths(ways))[:, None]


class DiscontinuityTest:
    """Tells a discontinuity from a kink, a steep slope or a pole.

    Only across a discontinuity does a very short move change the value far more than a longer move on either side.
    """

    def __init__(self, values: Vector, dim: int, params: Params, samples: Array | None = None) -> None:
        self.probe = Probe(values, dim, params)
        self.samples = samples_for(values, dim, params) if samples is None else samples
        sizes = np.abs(self.probe(self.samples))
        self._rounding = 1e-12 * min(sizes[np.isfinite(sizes)].max(initial=0), 1)

    def __call__(self, samples: Array, offsets: Array) -> Array:
        """1 where the values jump across a sample along its offset, 0 where not, NaN where undefined."""
        with np.errstate(all="ignore"):
            far_below, far_above, below, above = (self.probe(samples + k * offsets) for k in (-1, 1, -1e-2, 1e-2))
            gap, change_beside = np.abs(above - below), np.abs(far_above - above) + np.abs(far_below - below)
            jumps = (gap > 3 * change_beside) & (gap > 1e-9 * np.abs(above) + self.rounding(samples, offsets))
        return np.where(jumps.any(axis=1), 1.0, np.where(np.isfinite(gap).all(axis=1), 0.0, np.nan))

    def rounding(self, samples: Array, offsets: Array) -> Array | float:
        """The gap that rounding may leave between the two sides of a kink."""
        return self._rounding

    def across(self, margin: Node, ends: Array, most: float = _MOST_WITNESSES) -> tuple[Array, bool]:
        """Tests up to `most` places where the margin changes sign between a sample and its row of `ends`.

        It returns those where the values jump, and whether the test could be made anywhere.
        """
        starts = self.samples[: len(ends)]
        fractions = bisect(margin, starts, ends)
        found = np.flatnonzero(np.isfinite(fractions))
        found = found[:: 1 + int(len(found) / most)]
        strides = ends[found] - starts[found]
        crossings = starts[found] + fractions[found, None] * strides
        # After a long stride, bisection does not place the crossing accurately enough for the test.
        resolved = lengths(strides) < 1e3 * (1e-2 + lengths(crossings[:, 1:]))
        verdicts = self(crossings[resolved], offsets_along(crossings, strides)[resolved])
        return crossings[resolved][verdicts == 1], bool(np.isfinite(verdicts).any())


def bisect(margin: Node, starts: Array, ends: Array) -> Array:
    """For each pair of samples, the fraction of the way at which `margin` changes sign; NaN if it does not."""
    present = set(walk([margin]))
    names = {k: name for k, name in enumerate((TIME, *state(starts.shape[1] - 1))) if name in present}
    used, start, stride = list(names), variables("start", len(names)), variables("stride", len(names))

    def sign_at(fraction: Node | float) -> Node:
        place = {name: a + fraction * b for name, a, b in zip(names.values(), start, stride, strict=True)}
        (value,) = substitute([margin], place)
        return select(value > 0, 1, select(value < 0, -1, value))

    code = Procedure()
    first, low, width, running = code.declare([sign_at(0), 0, 0.5, abs(sign_at(0) - sign_at(1)) > 0])
    with code.loop(running, _BISECTIONS):
        code.assign([low, width], [select(equal(sign_at(low + width), first), low + width, low), width / 2])
    function = Function([*start, *stride], [select(running, low, np.nan)], code)
    return function(np.hstack([starts[:, used], (ends - starts)[:, used]]))[:, 0]


def discontinuous_switches(
    values: Vector, dim: int, params: Params, samples: Array | None = None
) -> list[SuspectedJump]:
    """The switches in the state that make the values jump, and the steps that were never seen to switch."""
    switches = switches_in(values, state(dim))
    if not switches:
        return []
    margins = list(dict.fromkeys(switch.margin for switch in switches))
    of_steps = {switch.margin for switch in switches if switch.is_step}
    test, suspects = DiscontinuityTest(values, dim, params, samples), []
    ends = at_time(test.samples[:-1, 0], test.samples[1:, 1:])
    for margin, bound in zip(margins, bind(margins, params), strict=True):
        if depends([bound], state(dim)):
            witnesses, is_tested = test.across(bound, ends, _MOST_WITNESSES / len(margins))
            if len(witnesses) or (margin in of_steps and not is_tested):
                suspects.append(SuspectedJump(margin, witnesses))
    return suspects


def first_witness(switches: list[SuspectedJump]) -> Array | None:
    """A state at which one of the switches was seen to be discontinuous."""
    for switch in switches:
        if len(switch.witnesses):
            return switch.witnesses[len(switch.witnesses) // 2, 1:]
    return None
