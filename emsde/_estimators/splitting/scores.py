"""The scores that a target gives by itself. Each grows toward one part of it."""

from collections.abc import Iterator

from emsde._geometry.conditions import simplified
from emsde._graph.calculus import gradient
from emsde._graph.functions import dot, maximum, minimum
from emsde._graph.nodes import ONE, TIME, Node, Vector
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import depends, is_opaque
from emsde._problem.problem import Problem

# Each score takes a share of the paths, so a union of more parts than this has a single one.
_MOST_PARTS = 8


def scores_of(targets: Vector, problem: Problem) -> list[Node]:
    """There are none for a black box."""
    if is_opaque(targets):
        return []
    equation = problem.equation
    parts = [_depth(*part, equation.x) for target in simplified(targets) for part in _alternatives(target, True)]
    scores = [part for part in parts if part is not None]
    if len(scores) > _MOST_PARTS:
        scores = [maximum(*scores)]
    if is_opaque(equation.coefficients):
        return scores
    # Noise that acts through the drift shows in a score only later, so a second one looks ahead along the drift.
    speeds = {one: dot(gradient(one, [TIME, *equation.x]), [ONE, *equation.drift]) for one in scores}
    is_late = {one: not equation.noise_of(one) and depends([speeds[one]], equation.x) for one in scores}
    return [*scores, *[one + speeds[one] * (problem.end - TIME) / 2 for one in scores if is_late[one]]]


def _alternatives(node: Node, is_true: bool) -> Iterator[tuple[Node, bool]]:
    """The parts of a union, each with the truth that puts a path in it."""
    if node.op == "logical_not":
        yield from _alternatives(node.args[0], not is_true)
    elif node.op == ("logical_or" if is_true else "logical_and"):
        for arg in node.args:
            yield from _alternatives(arg, is_true)
    else:
        yield node, is_true


def _depth(node: Node, is_true: bool, x: Vector) -> Node | None:
    """How deep a state lies in the set, which is negative outside it. A test of the time alone is left out."""
    if node.op == "logical_not":
        return _depth(node.args[0], not is_true, x)
    if node.op in COMPARISONS:
        left, right = node.args
        depth = -abs(right - left) if node.op == "equal" else right - left
        return (depth if is_true else -depth) if depends([depth], x) else None
    if node.op == "select":
        test, yes, no = node.args
        return _depth((test & yes) | (~test & no), is_true, x)
    depths = [part for arg in node.args if node.is_boolean and (part := _depth(arg, is_true, x)) is not None]
    return (minimum if (node.op == "logical_and") == is_true else maximum)(*depths) if depths else None
