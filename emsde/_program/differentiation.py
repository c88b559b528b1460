"""Forward derivatives of procedures: each variable that moves with a parameter is assigned with its tangent."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from emsde._graph.calculus import derivatives, differentiable_leaves
from emsde._graph.nodes import Node, is_parameter, variable
from emsde._program.procedure import Assign, Procedure, Sample, Statement, When, While


class NotDifferentiable(ValueError):
    pass


def tangent_name(name: str, direction: int) -> str:
    return f"tangent {direction} of {name}"


def tangent_of(name: Node, direction: int) -> Node:
    return variable(tangent_name(name.value[0], direction), *name.value[1:])


def differentiate(procedures: Sequence[Procedure], seeds: Sequence[Mapping[Node, Node]]) -> None:
    """Adds the tangents to the procedures, which may share variables.

    Each seed gives the rates at which some parameters move. It may list variables too, whose tangents the caller sets.
    """
    sources: dict[Node, set[Node]] = defaultdict(set)
    for code in procedures:
        for values in _assignments(code.statements):
            for target, found in zip(values, differentiable_leaves(list(values.values())), strict=True):
                sources[target] |= found
    directions = [_moving_with(seed, sources, number) for number, seed in enumerate(seeds)]
    for code in procedures:
        code.statements = _with_tangents(code.statements, directions)


def _assignments(statements: Iterable[Statement]) -> Iterator[Mapping[Node, Node]]:
    for statement in statements:
        if isinstance(statement, Assign):
            yield statement.values
        elif isinstance(statement, When | While):
            yield from _assignments(statement.body)


def _moving_with(seed: Mapping[Node, Node], sources: Mapping[Node, set[Node]], number: int) -> dict[Node, Node]:
    """The variables whose tangents may not be zero, with those tangents."""
    moving = set(seed)
    while more := {name for name, found in sources.items() if name not in moving and not found.isdisjoint(moving)}:
        moving |= more
    return {name: seed[name] if is_parameter(name) else tangent_of(name, number) for name in moving}


def _with_tangents(statements: Iterable[Statement], directions: Sequence[Mapping[Node, Node]]) -> list[Statement]:
    done: list[Statement] = []
    for statement in statements:
        if isinstance(statement, Assign):
            values = dict(statement.values)
            for moving, tangents in zip(directions, derivatives(list(values.values()), directions), strict=True):
                pairs = zip(statement.values, tangents, strict=True)
                values |= {moving[target]: tangent for target, tangent in pairs if target in moving}
            statement = Assign(values)
        elif isinstance(statement, Sample) and any(statement.target in moving for moving in directions):
            raise NotDifferentiable("the moment at which the diffusion jumps depends on it")
        elif isinstance(statement, When | While):
            statement = statement._replace(body=_with_tangents(statement.body, directions))
        if isinstance(statement, When) and statement.own_variables is not None:
            own = {moving[name] for moving in directions for name in statement.own_variables if name in moving}
            statement = statement._replace(own_variables=statement.own_variables | own)
        done.append(statement)
    return done
