"""Warns of functions that test the time for equality. Grid times are rounded, so such a test may never hold."""

from collections.abc import Mapping

from emsde._graph.calculus import is_piecewise_constant
from emsde._graph.nodes import TIME, Node, Vector, is_parameter
from emsde._graph.traversal import bind, is_opaque, substitute, walk
from emsde._messages import warn
from emsde._model.dynamics import Dynamics, cached
from emsde._problem.problem import Problem


def warn_of_time_equalities(problem: Problem) -> None:
    others = {"after_step": problem.after_step, **{name: list(nodes.flat) for name, nodes in problem.outputs.items()}}
    for name, difference in [*_in_model(problem.dynamics), *_equalities(others)]:
        if not _holds_only_at_an_end(difference, problem):
            warn(
                f"{name} tests the time for equality, which rounded grid times may never meet; "
                "test an interval instead, as in `0.3 <= t < 0.3 + dt`",
                category=UserWarning,
            )
            return


@cached
def _in_model(dynamics: Dynamics) -> list[tuple[str, Node]]:
    equation = dynamics.visible.equation
    return _equalities({"drift": equation.drift, "diffusion": equation.noise_entries})


def _equalities(functions: Mapping[str, Vector]) -> list[tuple[str, Node]]:
    """Each function's name with the differences that it tests for being 0, where those move continuously in time."""
    found = []
    for name, roots in functions.items():
        for node in walk(roots):
            if node.op == "equal" and not is_opaque([node]):
                difference = node.args[0] - node.args[1]
                leaves = [leaf for leaf in walk([difference]) if leaf.op == "variable" and not is_parameter(leaf)]
                if leaves == [TIME] and not is_piecewise_constant([difference], [TIME]):
                    found.append((name, difference))
    return found


def _holds_only_at_an_end(difference: Node, problem: Problem) -> bool:
    """The grid starts and ends exactly, so `t == 0` and `t == T` are sound."""
    (difference,) = bind([difference], problem.first_params)
    is_periodic = any(node.op in ("fmod", "floor", "sin", "cos", "tan") for node in walk([difference]))
    at_ends = [substitute([difference], {TIME: t})[0] for t in (problem.start, problem.end)]
    return not is_periodic and any(value.is_zero for value in at_ends)
