"""Writes the code that draws an event's marks. `_tracing/laws.py` says what the graphs of a map hold."""

from emsde._graph.functions import floor, maximum, normal_tail, select, sqrt
from emsde._graph.nodes import Node, Vector, apply, state
from emsde._graph.traversal import substitute, walk
from emsde._program.procedure import Procedure, Stream
from emsde._tracing.laws import MOST_MARKS
from emsde._tracing.marks import EXPONENTIALS, MARKS, NORMALS

# Each try of the gamma sampler succeeds with a chance above 0.95.
_MOST_TRIES = 64
# Above this variance a count is a rounded normal with its skew, whose distribution function is then right to 1e-6.
_LARGEST_EXACT_VARIANCE = 1e5
# The chances of a count are summed from this many deviations below its mean, which leaves out less than 1e-18.
_DEVIATIONS, _MOST_TERMS = 9, 10_000


def with_draws(code: Procedure, nodes: Vector, first_stream: int, firing: Node) -> list[Node]:
    """The graphs with random numbers for their marks. Those depend on the streams and the number of the firing."""
    marks, order = [*MARKS[NORMALS], *MARKS[EXPONENTIALS]], walk(nodes)
    streams = [Stream("indexed_normal", first_stream + k) for k in range(MOST_MARKS)]
    streams += [Stream("indexed_exponential", first_stream + MOST_MARKS + k) for k in range(MOST_MARKS)]
    draws = {mark: code.draw(stream, at=firing) for mark, stream in zip(marks, streams, strict=True) if mark in order}
    for node in order:
        if node.op == "draw":
            own, *parameters = code.let(substitute(node.args[1:], draws))
            index = (firing * MOST_MARKS + MARKS[EXPONENTIALS].index(node.args[1])) * _MOST_TRIES
            if node.value == "gamma":
                draws[node] = _gamma(code, first_stream + len(marks), index, *parameters)
            else:
                normal = code.draw(Stream("indexed_normal", first_stream + len(marks)), at=index)
                draws[node] = _count(code, own, normal, *parameters)
    return substitute(nodes, draws)


def in_normals(nodes: Vector, dim: int) -> tuple[list[Node], int]:
    """The graphs with each draw as a function of a standard normal, and the number of those. They follow the state.

    Gamma variables and counts get the approximations that their samplers start from.
    """
    order = walk(nodes)
    random = [mark for marks in MARKS.values() for mark in marks if mark in order]
    random += [node for node in order if node.op == "draw"]
    draws: dict[Node, Node] = {}
    for node, normal in zip(random, state(dim + len(random))[dim:], strict=True):
        if node.op != "draw":
            draws[node] = normal if node in MARKS[NORMALS] else -apply("log", normal_tail(normal))
        elif node.value == "gamma":
            d = substitute(node.args[2:], draws)[0] - 1 / 3
            draws[node] = d * maximum(_cube(normal, d), 0)
        else:
            a, b = substitute(node.args[2:], draws)
            # A count is positive with a chance below its mean, which the rounded normal forgets if that is small.
            draws[node] = select(normal_tail(normal) < a / (1 + b), maximum(_rounded_normal(normal, a, b), 0), 0)
    return substitute(nodes, draws), len(random)


def _cube(normal: Node, d: Node) -> Node:
    return (1 + normal / sqrt(9 * d)) ** 3


def _gamma(code: Procedure, stream: int, first_index: Node, shape: Node) -> Node:
    """Marsaglia and Tsang's method of rejection, for a shape of at least 1."""
    d = shape - 1 / 3
    value, index, running = code.declare([shape, first_index, shape >= 1])
    with code.loop(running, _MOST_TRIES):
        normal = code.draw(Stream("indexed_normal", stream), at=index)
        exponential = code.draw(Stream("indexed_exponential", stream + 1), at=index)
        cube = _cube(normal, d)
        is_accepted = -exponential < normal**2 / 2 + d * (1 - cube + apply("log", cube))
        code.assign([value, index, running], [d * cube, index + 1, ~is_accepted])
    return value


def _count(code: Procedure, exponential: Node, normal: Node, a: Node, b: Node) -> Node:
    """Inversion, by two sums over the ratios (a - b k) / (k + 1). The first finds the total, without factorials."""
    mean, variance = code.let([a / (1 + b), a / (1 + b) ** 2])
    is_exact = variance <= _LARGEST_EXACT_VARIANCE

    def sum_up_to(target: Node | float) -> tuple[Node, Node]:
        first = floor(maximum(mean - _DEVIATIONS * sqrt(variance), 0))
        k, weight, so_far, running = code.declare([first, 1, 1, is_exact & (a > 0) & (target > 1)])
        with code.loop(running, _MOST_TERMS):
            later = weight * (a - b * k) / (k + 1)
            goes_on = (so_far + later < target) & (later > 1e-17 * so_far)
            code.assign([k, weight, so_far, running], [k + 1, later, so_far + later, goes_on])
        return k, so_far

    _, whole = sum_up_to(float("inf"))
    exact, _ = sum_up_to(-whole * apply("expm1", -exponential))
    return select(is_exact, exact, _rounded_normal(normal, a, b))


def _rounded_normal(normal: Node, a: Node, b: Node) -> Node:
    """It has the mean, the variance and the skew of the count."""
    skew = (1 - b) / (1 + b) * (normal**2 - 1) / 6
    return floor(a / (1 + b) + sqrt(a / (1 + b) ** 2) * normal + skew + 0.5)
