"""Procedures: assignments, conditions and loops over graphs, written as if for one path.

Many paths run together, one in each lane. A condition skips its body only when no lane needs it. Otherwise the body
runs, and a mask keeps the old values in the other lanes. So no lane's result depends on its neighbours.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from emsde._graph.functions import select
from emsde._graph.nodes import ONE, Node, Term, Vector, constant, local, variable
from emsde._graph.traversal import substitute

# Every procedure has this variable. It says whether the lane holds real work.
ALIVE = variable("alive")


class Stream(NamedTuple):
    """Random numbers, one for each path and step. They depend on the seed, the path, the step and `number` alone.

    The laws are:
        normal, exponential
        bridge                      a standard Brownian bridge, and so a function of time
        midpoint                    the normal that would split the step, for the component `number` of W
        first_half_exponential      the exponential that the step's first half would get on a grid twice as fine
        second_half_exponential     the same for its second half
        path                        how far the component `number` of W is from its chord, at a fraction of the step
        indexed_normal, indexed_exponential     one for each path and each index, whatever the step

    The law "record" draws nothing. It notes a time at which the event `number` fired.
    """

    law: str
    number: int


class Assign(NamedTuple):
    """Every value is read before any target is written."""

    values: dict[Node, Node]


class Sample(NamedTuple):
    target: Node
    stream: Stream
    mask: Node


class When(NamedTuple):
    condition: Node
    body: list["Statement"]
    # If this is given, the lanes that need the body are packed together. These variables exist only inside it.
    own_variables: frozenset[Node] | None = None


class While(NamedTuple):
    running: Node
    body: list["Statement"]
    limit: int


Statement = Assign | Sample | When | While


class Procedure:
    """A list of statements, which its methods append to."""

    def __init__(self, first_local: int = 0) -> None:
        self.statements: list[Statement] = []
        self._mask = ONE
        self._locals = first_local
        self._is_packed = False

    def scratch(self) -> Node:
        """A new variable with no first value."""
        self._locals += 1
        return local(self._locals - 1)

    def declare(self, values: Iterable[Term]) -> list[Node]:
        """New variables with the given first values, to be assigned to later."""
        initial = {self.scratch(): constant(value) for value in values}
        self._append(initial)
        return list(initial)

    def let(self, values: Iterable[Node]) -> list[Node]:
        """Computes the values here and once. Constants stay constants, so that zeros still fold."""
        values = list(values)
        computed = list(dict.fromkeys(value for value in values if not value.is_constant))
        names = dict(zip(computed, self.declare(computed), strict=True))
        return [names.get(value, value) for value in values]

    def draw(self, stream: Stream, at: Node | None = None) -> Node:
        """A new variable with the stream's number for this path and step. Some are taken `at` a time or an index."""
        (target,) = [self.scratch()] if at is None else self.declare([at])
        self.statements.append(Sample(target, stream, ALIVE if self._mask is ONE else self._mask))
        return target

    def assign(self, targets: Vector, values: Iterable[Term]) -> None:
        pairs = zip(targets, values, strict=True)
        self._append({target: select(self._mask, value, target) for target, value in pairs})

    @contextmanager
    def when(self, condition: Node, rarely: bool = False) -> Iterator[None]:
        """An `if`. With `rarely`, the lanes that need the body are packed together, and the body may not call back."""
        if condition is ONE and not rarely:
            yield
            return
        (mask,) = self.let([self._mask & condition])
        first_local, was_packed = self._locals, self._is_packed
        self._is_packed = was_packed or rarely
        with self._nested(mask) as body:
            yield
        self._is_packed = was_packed
        if mask is ONE:
            self.statements += body
        elif mask.is_zero:
            return
        elif rarely and not was_packed:
            self.statements.append(When(mask, body, frozenset(map(local, range(first_local, self._locals)))))
        else:
            self.statements.append(When(mask, body))

    @contextmanager
    def when_shared(self, condition: Node) -> Iterator[None]:
        """An `if` whose condition is the same in all lanes, and so needs no mask."""
        with self._nested(self._mask) as body:
            yield
        self.statements.append(When(condition, body))

    @contextmanager
    def loop(self, running: Node, limit: int) -> Iterator[None]:
        """Repeats the body while the variable `running` holds, at most `limit` times."""
        (mask,) = self.declare([self._mask & running])
        with self._nested(mask) as body:
            yield
            self._append({mask: mask & running})
        self.statements.append(While(mask, body, limit))

    @contextmanager
    def renamed(self, names: Mapping[Node, Node], index: Node | None = None, records: bool = True) -> Iterator[None]:
        """The body is written in terms of some variables, but uses others.

        With an `index`, its draws depend on that variable and not on the step, so that it can run many times in one.
        """
        with self._nested(self._mask) as body:
            yield
        self.statements += _renamed(body, names, index, records)

    def _append(self, values: dict[Node, Node]) -> None:
        changes = {target: value for target, value in values.items() if value is not target}
        if changes:
            self.statements.append(Assign(changes))

    @contextmanager
    def _nested(self, mask: Node) -> Iterator[list[Statement]]:
        outer = self.statements, self._mask
        self.statements, self._mask = [], mask
        yield self.statements
        self.statements, self._mask = outer


def with_draws_replaced(
    statements: Iterable[Statement], replacement: Callable[[Sample], list[Statement]]
) -> list[Statement]:
    done: list[Statement] = []
    for statement in statements:
        if isinstance(statement, When | While):
            statement = statement._replace(body=with_draws_replaced(statement.body, replacement))
        done += replacement(statement) if isinstance(statement, Sample) else [statement]
    return done


_INDEXED = ("normal", "exponential", "first_half_exponential", "second_half_exponential", "midpoint")


def _renamed(
    statements: Iterable[Statement], names: Mapping[Node, Node], index: Node | None, records: bool
) -> Iterator[Statement]:
    for statement in statements:
        if isinstance(statement, Assign):
            values = substitute(list(statement.values.values()), names)
            yield Assign(
                {names.get(target, target): value for target, value in zip(statement.values, values, strict=True)}
            )
        elif isinstance(statement, When):
            (condition,) = substitute([statement.condition], names)
            yield statement._replace(condition=condition, body=list(_renamed(statement.body, names, index, records)))
        elif isinstance(statement, While):
            yield statement._replace(body=list(_renamed(statement.body, names, index, records)))
        elif index is not None and (law := statement.stream.law) in _INDEXED:
            # Two laws may share a stream's number, so each has indices of its own.
            yield Assign({statement.target: index * len(_INDEXED) + _INDEXED.index(law)})
            indexed = "indexed_exponential" if law.endswith("exponential") else "indexed_normal"
            yield statement._replace(stream=Stream(indexed, statement.stream.number))
        elif records or statement.stream.law != "record":
            yield statement
