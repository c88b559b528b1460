"""Exact derivatives of graphs, by forward mode. Each switch stays on the side that it is on."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from emsde._graph.functions import equal, select, total
from emsde._graph.nodes import ONE, ZERO, Node, Vector, apply, is_local, table_of, variables
from emsde._graph.operations import OPERATIONS
from emsde._graph.traversal import dependents, is_opaque, substitute, walk

_STEEP_AT_ZERO = ("sqrt", "cbrt", "power")
# A gradient in more coordinates than this is found backwards.
_MOST_FORWARD = 256


def derivative(roots: Vector, direction: Mapping[Node, Node]) -> list[Node]:
    """The rate of change of each root as each variable in `direction` moves at the given rate."""
    return _push_forward(roots, _chain_rule_order(roots, direction), direction)


def derivatives(roots: Vector, directions: Sequence[Mapping[Node, Node]]) -> list[list[Node]]:
    """`derivative` for each of several directions. A variable that a direction leaves out counts as a constant."""
    return _push_each_forward(roots, walk(roots, _differentiable_args), directions)


def differentiable_leaves(roots: Vector) -> list[frozenset[Node]]:
    """For each root, the variables in which its derivative may not be zero."""
    leaves: dict[Node, frozenset[Node]] = {}
    for node in walk(roots, _differentiable_args):
        own = [node] if node.op == "variable" else []
        leaves[node] = frozenset(own).union(*[leaves[arg] for arg in _differentiable_args(node)])
    return [leaves[root] for root in roots]


def along(roots: Vector, x: Vector, direction: Vector) -> list[Node]:
    """f'(x) v, for the direction v."""
    return derivative(roots, dict(zip(x, direction, strict=True)))


def second_along(roots: Vector, x: Vector, direction: Vector) -> list[Node]:
    """v' f''(x) v. The direction v is not differentiated, even where it depends on x."""
    stand_ins = variables("direction", len(x))
    v = [entry if entry.is_constant else stand_in for entry, stand_in in zip(direction, stand_ins, strict=True)]
    return substitute(along(along(roots, x, v), x, v), dict(zip(v, direction, strict=True)))


def partial_derivatives(roots: Vector, x: Vector) -> list[list[Node]]:
    """For each coordinate of x, the derivatives of all the roots in it."""
    return _push_each_forward(roots, _chain_rule_order(roots, set(x)), [{coordinate: ONE} for coordinate in x])


def gradient(root: Node, x: Vector) -> list[Node]:
    if len(x) > _MOST_FORWARD:
        return _pull_back(root, x)
    return [slopes[0] for slopes in partial_derivatives([root], x)]


def _pull_back(root: Node, x: Vector) -> list[Node]:
    """Reverse mode. Forward mode would go through a long sum once for each of its terms."""
    order = _chain_rule_order([root], set(x))
    moving, weights = dependents([root], x), {root: ONE}
    for node in reversed(order):
        weight = weights.get(node, ZERO)
        for k, arg in enumerate(node.args):
            if arg in moving and arg in _differentiable_args(node) and not weight.is_zero:
                part = weight * _tangent(node, [ONE if j == k else ZERO for j in range(len(node.args))])
                # A branch that is not taken has the weight 0, and must not leak its NaN.
                weights[arg] = weights.get(arg, ZERO) + select(equal(weight, 0), 0, part)
    return [weights.get(coordinate, ZERO) for coordinate in x]


def is_piecewise_constant(roots: Vector, x: Vector) -> bool:
    """Whether x enters the graphs only through their switches."""
    return set(x).isdisjoint(walk(roots, _differentiable_args))


def _differentiable_args(node: Node) -> Vector:
    if node.op == "select":
        return node.args[1:]
    if node.op == "take" and node.args[1].op == "entries":
        return node.args[1:]
    is_flat = node.op in OPERATIONS and OPERATIONS[node.op].slopes is None and node.op not in ("minimum", "maximum")
    return () if is_flat else node.args


def _chain_rule_order(roots: Vector, moving: Collection[Node]) -> list[Node]:
    """The nodes whose derivatives the roots need, each after its operands."""
    order = walk(roots, _differentiable_args)
    if any(is_local(node) and node not in moving for node in order):
        raise TypeError(
            "a derivative passes through a procedure's variable, and cannot see what that depends on; "
            "differentiate before the assignment, or wrap the variable in hold() to treat it as a constant"
        )
    return order


def _push_each_forward(roots: Vector, order: Vector, directions: Sequence[Mapping[Node, Node]]) -> list[list[Node]]:
    """Each direction visits only the nodes that it moves, so that many sparse ones take linear time."""
    places, users = {node: place for place, node in enumerate(order)}, defaultdict(list)
    for node in order:
        for arg in _differentiable_args(node):
            users[arg].append(node)

    def moved_by(direction: Mapping[Node, Node]) -> list[Node]:
        return sorted(walk(places.keys() & direction, users.__getitem__), key=places.__getitem__)

    return [_push_forward(roots, moved_by(direction), direction) for direction in directions]


def _push_forward(roots: Vector, order: Vector, direction: Mapping[Node, Node]) -> list[Node]:
    tangents = dict(direction)
    for node in order:
        inner = [tangents.get(arg, ZERO) for arg in node.args]
        if not all(tangent.is_zero for tangent in inner):
            tangents[node] = _tangent(node, inner)
    return [tangents.get(root, ZERO) for root in roots]


def _tangent(node: Node, tangents: list[Node]) -> Node:
    if node.op == "select":
        return select(node.args[0], tangents[1], tangents[2])
    if node.op == "entries":
        return table_of(tangents)
    if node.op == "take":
        return ZERO if tangents[1].is_zero else apply("take", node.args[0], tangents[1])
    if node.op in ("minimum", "maximum"):
        a, b = node.args
        takes_second = b < a if node.op == "minimum" else a < b
        return select(takes_second, tangents[1], tangents[0])
    if node.op not in OPERATIONS:
        raise TypeError("a callback has no derivative")
    slopes = OPERATIONS[node.op].slopes
    if slopes is None:
        return ZERO
    result = total(tangent * slope for tangent, slope in zip(tangents, slopes(apply, node, *node.args), strict=True))
    if node.op in _STEEP_AT_ZERO:
        # Where sqrt(max(x, 0)) is flat, its derivative is 0 and not 0 / 0.
        return select(equal(node.args[0], 0) & equal(tangents[0], 0), 0, result)
    return result


def require_derivatives(method: str, coefficient: str, nodes: Vector, or_else: str = "use Euler()") -> None:
    if is_opaque(nodes):
        raise ValueError(
            f"{method} needs derivatives of the {coefficient}, which is a black box (compiled, or not traceable); "
            f"write it with NumPy's functions, or {or_else}"
        )
