"""The switches in a graph, and which of them make it jump."""

from typing import NamedTuple

import numpy as np

from emsde._geometry.probing import Params, Probe, bind, lengths, samples_for
from emsde._graph.nodes import TIME, Node, Vector, apply, select, state, variables
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import dependents, depends, substitute, walk
from emsde._tape.function import Array, Function
from emsde._tape.procedure import Procedure

_MOST_WITNESSES = 50_000  # for all switches together
_BISECTIONS = 54
# These can jump with no comparison, as x / abs(x) does, where the given argument changes sign.
_IMPLICIT = {"absolute": 0, "divide": 1, "arctan2": 0}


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
    return node.args[_IMPLICIT[node.op]] if node.op in _IMPLICIT else None


def switching_nodes(roots: Vector, dim: int) -> dict[Node, Node]:
    """Each node that switches with the state, and its level."""
    moving = dependents(roots, state(dim))
    return {node: level for node in walk(roots) if node in moving and (level := level_of(node)) is not None}


def offsets_along(samples: Array, ways: Array) -> Array:
    """Offsets that are short, yet far above the rounding of the samples."""
    with np.errstate(all="ignore"):
        return ways * (1e-10 * (1e-2 + lengths(samples[:, 1:])) / lengths(ways))[:, None]


class JumpTest:
    """A jump, unlike a kink, a steep slope or a pole, dwarfs the change over a far longer way on either side."""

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
            jumps = (gap > 3 * change_beside) & (gap > 1e-9 * np.abs(above) + self._rounding)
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


def find_jumps(values: Vector, dim: int, params: Params, samples: Array | None = None) -> list[Switch]:
    """The switches that jump between neighbouring samples, and the comparisons that were never seen to switch."""
    switches = switching_nodes(values, dim)
    if not switches:
        return []
    levels = list(dict.fromkeys(switches.values()))
    explicit = {level for node, level in switches.items() if node.op not in _IMPLICIT}
    test, jumps = JumpTest(values, dim, params, samples), []
    starts, ends = test.samples[:-1], test.samples[1:].copy()
    ends[:, 0] = starts[:, 0]
    for level, bound in zip(levels, bind(levels, params), strict=True):
        if not depends([bound], state(dim)):
            continue
        fractions = bisect(bound, starts, ends)
        found = np.flatnonzero(np.isfinite(fractions))
        found = found[:: 1 + len(found) * len(levels) // _MOST_WITNESSES]
        strides = ends[found] - starts[found]
        crossings = starts[found] + fractions[found, None] * strides
        # A long stride leaves the crossing known less well than the offsets need.
        resolved = lengths(strides) < 1e3 * (1e-2 + lengths(crossings[:, 1:]))
        verdicts = test(crossings[resolved], offsets_along(crossings, strides)[resolved])
        if (verdicts == 1).any() or (level in explicit and not (verdicts == 0).any()):
            jumps.append(Switch(level, crossings[resolved][verdicts == 1]))
    return jumps


def first_witness(switches: list[Switch]) -> Array | None:
    """A point x where one of them makes a jump."""
    return next(
        (switch.witnesses[len(switch.witnesses) // 2, 1:] for switch in switches if len(switch.witnesses)), None
    )
