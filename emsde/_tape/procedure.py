"""Assignments, conditions and loops over graphs, written as for one path.

All lanes run together: a condition skips its body only when no lane needs it, and otherwise the
other lanes keep their old values. So no lane's result depends on its neighbours.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from emsde._graph.nodes import ONE, Node, Term, Vector, constant, is_zero, make, select, variable


class Assign(NamedTuple):
    """Simultaneous: every value is read before any target is written."""

    values: dict[Node, Node]


class Guard(NamedTuple):
    condition: Node
    body: list["Statement"]
    own_variables: frozenset[Node] | None = None  # given where the lanes that need the body are to be packed


class Loop(NamedTuple):
    running: Node
    body: list["Statement"]
    limit: int


Statement = Assign | Guard | Loop


class Procedure:
    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self._mask = ONE
        self._locals = 0
        self._is_packed = False

    def scratch(self) -> Node:
        """A new variable, for a result that nobody reads."""
        self._locals += 1
        return variable("local", self._locals - 1)

    def declare(self, values: Iterable[Term]) -> list[Node]:
        """New variables, to be assigned to later."""
        initial = {variable("local", self._locals + k): constant(value) for k, value in enumerate(values)}
        self._locals += len(initial)
        self._append(initial)
        return list(initial)

    def let(self, values: Iterable[Node]) -> list[Node]:
        """Computes the values here and once. Constants stay constants, so zeros still fold."""
        values = list(values)
        computed = list(dict.fromkeys(value for value in values if not value.is_constant))
        names = dict(zip(computed, self.declare(computed), strict=True))
        return [names.get(value, value) for value in values]

    def draw(self, law: str, stream: int) -> Node:
        """An "exponential" or a "normal" that depends on the seed, the path, the step and `stream` alone."""
        return self.let([make(law, (self._mask,), stream)])[0]

    def assign(self, targets: Vector, values: Iterable[Term]) -> None:
        pairs = zip(targets, values, strict=True)
        self._append({target: select(self._mask, value, target) for target, value in pairs})

    @contextmanager
    def when(self, condition: Node, rarely: bool = False) -> Iterator[None]:
        """If `rarely`, the lanes that need the body move together first. Such a body may not call back."""
        packs = rarely and not self._is_packed
        (mask,), first = self.let([self._mask & condition]), self._locals
        self._is_packed |= packs
        with self._nested(mask) as body:
            yield
        self._is_packed &= not packs
        own = frozenset(variable("local", k) for k in range(first, self._locals)) if packs else None
        if not is_zero(mask):
            self.statements += body if mask is ONE else [Guard(mask, body, own)]

    @contextmanager
    def when_shared(self, condition: Node) -> Iterator[None]:
        """For a condition that is the same in all lanes, and so needs no mask."""
        with self._nested(self._mask) as body:
            yield
        self.statements.append(Guard(condition, body))

    @contextmanager
    def loop(self, running: Node, limit: int) -> Iterator[None]:
        """Repeats while the variable `running` holds, at most `limit` times."""
        (mask,) = self.declare([self._mask & running])
        with self._nested(mask) as body:
            yield
            self._append({mask: mask & running})
        self.statements.append(Loop(mask, body, limit))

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
