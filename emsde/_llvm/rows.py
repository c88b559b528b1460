"""Where lasting values are in the machine's memory, and which of them have to be there at all."""

from collections.abc import Iterable, Iterator

from emsde._llvm.builder import Builder
from emsde._program.instructions import FREE, Block, Call, Draw, Statement, Value


class Rows:
    """The first `count` rows are the tape's, and the core itself reads the first `public` of those.

    Any other row is stored only if it is in `loaded`, which is complete once the whole program has been written.
    """

    def __init__(self, count: int, public: int, stride: int) -> None:
        self.count, self.stride, self._public = count, stride, public
        self.loaded: set[Value] = set()

    def new(self) -> Value:
        self.count += 1
        return Value(FREE, self.count - 1)

    def offset(self, value: Value) -> int:
        """The value's distance from the first scalar or from the first row, in doubles."""
        return value.place if value.is_scalar else value.place * self.stride

    def must_store(self, value: Value) -> bool:
        return value.is_scalar or value.place < self._public or value in self.loaded


def element(builder: Builder, base: str, offset: int | str) -> str:
    return builder.value(f"getelementptr inbounds double, double* {base}, i64 {offset}")


def written_by(statements: Iterable[Statement]) -> Iterator[Value]:
    """The lasting values that the statements may change."""
    for statement in statements:
        if isinstance(statement, Block):
            yield from (line.result for line in statement.instructions if not line.result.is_temporary)
        elif isinstance(statement, Draw):
            yield statement.result
        elif not isinstance(statement, Call):
            yield from written_by(statement.body)
