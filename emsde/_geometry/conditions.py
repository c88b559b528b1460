"""Takes a condition apart into comparisons, and rewrites each so that its two sides differ by about a distance.

That difference is the comparison's margin. A Brownian bridge describes a margin well only if it is like a distance, so
x @ x <= 4 becomes |x| <= 2, and abs(x) >= 1 becomes the two comparisons x >= 1 and -x >= 1.
"""

from typing import NamedTuple

from emsde._graph.calculus import gradient
from emsde._graph.functions import equal, floor, maximum, select, sqrt
from emsde._graph.nodes import ONE, ZERO, Node, Vector, apply, is_parameter
from emsde._graph.operations import COMPARISONS
from emsde._graph.solving import peel
from emsde._graph.traversal import dependents, is_opaque, substitute, walk

# A stop on the extreme of more terms than this has one barrier, and not one for each term.
_WIDEST = 512


def atoms(conditions: Vector) -> list[Node]:
    """The comparisons that the conditions' logic joins."""
    order = walk(conditions, lambda node: () if node.op in COMPARISONS else node.args)
    return [node for node in order if node.op in COMPARISONS]


def margin(atom: Node) -> Node:
    """A function that is positive where the comparison holds. An equality or a black box has none, and gets 0."""
    return ZERO if atom.op == "equal" or is_opaque([atom]) else atom.args[1] - atom.args[0]


def _moving_leaves(root: Node) -> list[Node]:
    return [node for node in walk([root]) if node.op == "variable" and not is_parameter(node)]


def tests_equality(atom: Node) -> bool:
    """Whether the comparison tests a continuous quantity for equality."""
    if atom.op != "equal" or is_opaque([atom]):
        return False
    slopes = gradient(atom.args[0] - atom.args[1], _moving_leaves(atom))
    return not all(slope.is_zero for slope in slopes)


def settled_by(atom: Node, other: Node) -> tuple[Node, Node]:
    """Whether `other` has a known value at the place where `atom` switches, and that value.

    It has one if the two are different thresholds on the same quantity.
    """
    for side, operand in enumerate(atom.args):
        edge = atom.args[1 - side]
        if atom is not other and operand in other.args and _moving_leaves(operand):
            other_edge = other.args[1 - other.args.index(operand)]
            if not _moving_leaves(edge) and not _moving_leaves(other_edge):
                return ~equal(edge, other_edge), substitute([other], {operand: edge})[0]
    return ZERO, ZERO


def _is_sum_of_squares(node: Node) -> bool:
    def parts_of(part: Node) -> Vector:
        if part.op == "add":
            return part.args
        is_scaled = part.op == "multiply" and part.args[0].is_constant and part.args[0].value > 0
        return part.args[1:] if is_scaled else ()

    return all(part.op == "square" or parts_of(part) for part in walk([node], parts_of))


class _Rewriter(NamedTuple):
    """One comparison, seen from the side `operand`. If `is_above`, it holds where that side is the larger."""

    op: str
    is_above: bool
    operand: Node
    other: Node
    takes_roots: bool
    splits_parameters: bool
    widest: float

    def compare(self, operand: Node, other: Node | None = None, flipped: bool = False) -> Node:
        other = self.other if other is None else other
        return apply(self.op, other, operand) if self.is_above != flipped else apply(self.op, operand, other)

    def split(self) -> Node | None:
        """Several comparisons in place of one with a piecewise operand.

        For example, abs(x) >= 1 is two barriers, and a path may touch the one that it ends far from.
        """
        operand, args = self.operand, self.operand.args
        if self.other.is_constant and operand.is_boolean:
            return select(operand, self.compare(ONE), self.compare(ZERO))
        if self.other.is_constant and operand.op == "select" and any(arg.is_constant for arg in args):
            return select(args[0], self.compare(args[1]), self.compare(args[2]))
        may_split = self.op != "equal" and (self.splits_parameters or _moving_leaves(operand))
        if may_split and operand.op == "absolute":
            return self._joined(self.compare(args[0]), self.compare(-args[0]))
        return self._split_extreme() if may_split and operand.op in ("maximum", "minimum") else None

    def _split_extreme(self) -> Node | None:
        """Takes a whole chain of maxima or minima apart at once. Link by link, that would take quadratic time."""
        operand = self.operand
        moving = dependents([operand], _moving_leaves(operand))

        def links(node: Node) -> Vector:
            return node.args if node.op == operand.op and (self.splits_parameters or node in moving) else ()

        chain, parts = walk([operand], links), dict[Node, Node]()
        if sum(not links(node) for node in chain) > self.widest:
            return None
        for node in chain:
            parts[node] = self._joined(*[parts[arg] for arg in node.args]) if links(node) else self.compare(node)
        return parts[operand]

    def _joined(self, a: Node, b: Node) -> Node:
        return a | b if (self.operand.op == "minimum") != self.is_above else a & b

    def unwrap(self) -> Node | None:
        """The comparison with the operand's outermost function moved to the other side, if that side is fixed."""
        operand, other = self.operand, self.other
        if self.op == "equal" or _moving_leaves(other) or not _moving_leaves(operand):
            return None
        if operand.op == "floor":
            rounds_up = (self.op == "less") != self.is_above
            edge = -floor(-other) if rounds_up else floor(other) + 1
            return operand.args[0] >= edge if self.is_above else operand.args[0] < edge
        if operand.op == "sqrt" and _is_sum_of_squares(operand.args[0]):
            return None
        peeled = peel(operand, other, lambda node: not _moving_leaves(node))
        if peeled and peeled.direction:
            return self.compare(peeled.left, peeled.right, flipped=peeled.direction < 0)
        if operand.op == "multiply":
            for base in operand.args:
                if operand is base**3:
                    return self.compare(base, apply("cbrt", other))
        return self.compare(sqrt(operand), sqrt(other)) if self.takes_roots and _is_sum_of_squares(operand) else None


def _rewrite(atom: Node, choices: tuple[bool, bool, float]) -> Node:
    a, b = atom.args
    for view in (_Rewriter(atom.op, False, a, b, *choices), _Rewriter(atom.op, True, b, a, *choices)):
        for attempt in (view.split, view.unwrap):
            if (simpler := attempt()) is not None:
                return simpler
    return atom


def simplified(
    conditions: Vector, takes_roots: bool = True, splits_parameters: bool = True, widest: float = _WIDEST
) -> list[Node]:
    """Conditions for the same sets, up to rounding, whose comparisons cannot be rewritten further.

    Without `takes_roots`, a sum of squares stays as it is, which is cheaper to evaluate. Without `splits_parameters`,
    a piecewise function of parameters alone, such as the root of a squared radius, stays one threshold.
    So does a maximum or a minimum of more than `widest` terms.
    """
    conditions = list(conditions)
    while True:
        changes = {atom: _rewrite(atom, (takes_roots, splits_parameters, widest)) for atom in atoms(conditions)}
        changes = {atom: parts for atom, parts in changes.items() if parts is not atom}
        if not changes:
            return conditions
        conditions = substitute(conditions, changes)


def as_one_comparison(condition: Node) -> Node:
    """A union of very many inequalities as one on their largest margin. Any other condition stays as it is."""
    logic = walk([condition], lambda node: node.args if node.op == "logical_or" else ())
    parts = [node for node in logic if node.op != "logical_or"]
    if len(parts) <= _WIDEST or {part.op for part in parts} not in ({"less"}, {"less_equal"}):
        return condition
    return apply(parts[0].op, ZERO, maximum(*map(margin, parts)))
