"""Prepares the switches of some graphs for averaging over a step: where each is, and how far the graphs jump there.

This reads the graphs' form alone. A switch that only makes a kink is listed too, and its jump vanishes on its surface.

Thresholds on one quantity are taken in their order, so that their jumps add up to exactly the change between any two
of its values. Every other switch keeps the side that it has at the point in question. A margin that has switches inside
it keeps those as they were at the step's start, so that it is smooth within the step.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from emsde._geometry.conditions import simplified
from emsde._geometry.jump_sizes import JumpSizes
from emsde._geometry.probing import at_time, ball, samples_for
from emsde._geometry.switches import DiscontinuityTest, steps_in
from emsde._graph.functions import floor, select, total
from emsde._graph.linear import linear_parts
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector, apply, state, variable, variables
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import bind, dependents, depends, substitute, walk
from emsde._types import Array, Params

START_TIME = variable("start of the step")

_ORDERINGS = ("less", "less_equal")


def start_state(dim: int) -> tuple[Node, ...]:
    return variables("state at the start of the step", dim)


def start_as_present(dim: int) -> dict[Node, Node]:
    """The substitution for a step that starts at the very time and state in question."""
    return dict(zip((START_TIME, *start_state(dim)), (TIME, *state(dim)), strict=True))


class Jump(NamedTuple):
    """Graphs of the time and the state, which may also use those of the step's start."""

    margin: Node
    # This holds where the margin is positive. Where it is zero, this is the side that the user's function takes.
    is_above: Node
    # The value above less the value below, for each graph where that is not zero.
    sizes: Mapping[int, Node]


class Piecewise(NamedTuple):
    values: Vector
    jumps: Sequence[Jump]

    @property
    def margins(self) -> list[Node]:
        return list(dict.fromkeys(jump.margin for jump in self.jumps))


class _Edge(NamedTuple):
    """One place where a switch changes. `above` and `below` give the value of `node` on each side of it,
    and that of the thresholds that this settles.
    """

    node: Node
    margin: Node
    is_above: Node
    above: dict[Node, Node]
    below: dict[Node, Node]


class _Threshold(NamedTuple):
    """A comparison, read as a quantity that passes `value`. `rises` says whether it then becomes true."""

    comparison: Node
    # The same comparison with the switches inside it held.
    held: Node
    value: Node
    rises: bool

    @property
    def is_late(self) -> bool:
        """Whether the comparison has yet to change when the quantity equals the value."""
        return (self.comparison.op == "less") == self.rises

    def truth(self, is_passed: Node) -> Node:
        return is_passed if self.rises else ~is_passed


def piecewise(roots: Vector, dim: int, in_time_only: bool = False) -> Piecewise:
    roots = with_plain_switches(roots)
    place = TIME, *state(dim)
    nodes, in_state = steps_in(roots, place), dependents(roots, place[1:])
    if not nodes:
        return Piecewise(roots, [])
    start = {present: at_start for at_start, present in start_as_present(dim).items()}
    held = dict(zip(nodes, substitute(nodes, start), strict=True))
    operands = iter(substitute([arg for node in nodes for arg in node.args], held))
    edges: list[_Edge] = []
    groups: dict[Hashable, tuple[Node, list[_Threshold]]] = {}
    for node in nodes:
        args = [next(operands) for _ in node.args]
        if (in_time_only and node in in_state) or not depends(args, place):
            continue
        if node.op in _ORDERINGS:
            _add_threshold(groups, node, args, place)
        elif node.op != "equal":
            edges += _nearest_edges(node, args[0], held[node])
    for quantity, thresholds in groups.values():
        edges += _in_order(quantity, thresholds)
    sizes = JumpSizes(roots, place)
    jumps = [Jump(one.margin, one.is_above, sizes.across(one.node, one.margin, one.above, one.below)) for one in edges]
    return Piecewise(roots, [jump for jump in jumps if jump.sizes])


class _LocalTest(DiscontinuityTest):
    """Judges a gap by the values nearby. Missing a jump would lose a term of a derivative, at whatever scale."""

    def rounding(self, samples: Array, offsets: Array) -> Array:
        return 1e-8 * np.fmax(*[np.abs(self.probe(samples + k * offsets)) for k in (-1e7, 1e7)])


def is_only_a_kink(jump: Jump, x0: Array, params: Params) -> bool:
    """Whether the jump could be tested somewhere on its surface, and was 0 everywhere there."""
    dim = len(x0)
    # The step's start becomes further coordinates, which stay at each sample while the others move to the next.
    start = dict(zip((START_TIME, *start_state(dim)), state(2 * dim + 1)[dim:], strict=True))
    margin, *sizes = substitute([jump.margin, *jump.sizes.values()], start)
    samples = np.vstack([samples_for([jump.margin], dim, params), at_time(0, x0 * (1 + ball(256, dim)))])
    test = _LocalTest([select(margin > 0, size, 0) for size in sizes], 2 * dim + 1, params, np.tile(samples, 2))
    witnesses, is_tested = test.across(bind([margin], params)[0], np.hstack([samples[1:], samples[:-1]]))
    return is_tested and not len(witnesses)


def with_plain_switches(roots: Vector) -> list[Node]:
    """Writes remainders with floor, and x / abs(x) with a comparison. Comparisons are made simple too."""
    roots = list(roots)
    for rewrite in (_plain_remainder, _plain_fmod, _plain_test_of_extreme):
        while changes := {node: new for node in walk(roots) if (new := rewrite(node)) is not None}:
            roots = substitute(roots, changes)
    divisors = [node.args[1] for node in walk(roots) if node.op == "divide"]
    factors = set(walk(divisors, lambda node: node.args if node.op in ("multiply", "negative") else ()))
    signs = [node for node in walk(roots) if node.op == "absolute" and not factors.isdisjoint((node, *node.args))]
    roots = substitute(roots, {node: select(node.args[0] < 0, -node.args[0], node.args[0]) for node in signs})
    return simplified(roots, takes_roots=False)


def _plain_remainder(node: Node) -> Node | None:
    if node.op != "select" or node.args[2].op != "fmod":
        return None
    a, b = node.args[2].args
    return a - b * floor(a / b) if node.args[1] is node.args[2] + b else None


def _plain_fmod(node: Node) -> Node | None:
    if node.op != "fmod":
        return None
    a, b = node.args
    return a - b * select(a / b < 0, -floor(-a / b), floor(a / b))


def _plain_test_of_extreme(node: Node) -> Node | None:
    """A test such as x[0] == x.min() holds on a whole region. As inequalities, it splits into plain comparisons."""
    if node.op not in COMPARISONS:
        return None
    for side, operand in enumerate(node.args):
        if operand.op == "subtract" and node.args[1 - side].is_zero and _has_extreme(operand):
            return apply(node.op, *(operand.args[::-1] if side else operand.args))
    a, b = node.args
    return (a <= b) & (b <= a) if node.op == "equal" and _has_extreme(node) else None


def _has_extreme(node: Node) -> bool:
    return any(arg.op in ("minimum", "maximum") for arg in node.args)


def _nearest_edges(node: Node, quantity: Node, at_start: Node) -> list[_Edge]:
    """A staircase's edges on either side of the step's start. The others are left to the trapezoidal rule."""
    edges = []
    for stair in (at_start, at_start + 1):
        edge = stair if node.op == "floor" else apply("take", stair, node.args[1])
        edges.append(_Edge(node, quantity - edge, quantity >= edge, {node: stair}, {node: stair - 1}))
    return edges


def _add_threshold(
    groups: dict[Hashable, tuple[Node, list[_Threshold]]], comparison: Node, args: Vector, place: Vector
) -> None:
    terms, offset = linear_parts(args[1] - args[0], dependents(args, place) | {args[1] - args[0]})
    if not terms:
        return
    ordered = sorted(terms, key=lambda term: term.digest)
    lead = terms[ordered[0]]
    key = tuple((term, f"{terms[term] / lead:.12g}") for term in ordered)
    _, thresholds = groups.setdefault(key, (total(terms[term] / lead * term for term in ordered), []))
    value = ZERO if offset.is_zero else offset / -lead
    thresholds.append(_Threshold(comparison, apply(comparison.op, *args), value, lead > 0))


def _in_order(quantity: Node, thresholds: list[_Threshold]) -> Iterator[_Edge]:
    thresholds = sorted(thresholds, key=lambda threshold: threshold.is_late)
    for k, own in enumerate(thresholds):
        settled = {
            other.comparison: other.truth(other.value <= own.value if j < k else other.value < own.value)
            for j, other in enumerate(thresholds)
        }
        above, below = (settled | {own.comparison: own.truth(side)} for side in (ONE, ZERO))
        yield _Edge(own.comparison, quantity - own.value, own.truth(own.held), above, below)
