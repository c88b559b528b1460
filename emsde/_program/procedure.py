"""Procedures: assignments, conditions and loops over graphs, written as if for one path.

Many paths run together, one in each lane. A condition skips its body only when no lane needs it. Otherwise the body
runs, and a mask keeps the old values in the other lanes. So no lane's result depends on its neighbours.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from emsde._graph.functions import select
from emsde._graph.nodes import ONE, Node, Term, Vector, constant, local, variable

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

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self._mask = ONE
        self._locals = 0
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
        """A new variable that holds the stream's number for this path and step. A bridge is taken `at` a time."""
        (target,) = [self.scratch()] if at is None else self.declare([at])
        self.statements.append(Sample(target, stream, ALIVE if self._mask is ONE else self._mask))
        return target

    def assign(self, targets: Vector, values: Iterable[Term]) -> None:
        pairs = zip(targets, values, strict=True)
        self._append({target: select(self._mask, value, target) for target, value in pairs})

    @contextmanager
    def when(self, condition: Node, rarely: bool = False) -> Iterator[None]:
        """An `if`. With `rarely`, the lanes that need the body are packed together, and the body may not call back."""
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
