"""Writes one function as the text of LLVM's intermediate representation.

Pointers are written with their types, which every version of LLVM reads.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count


class Builder:
    """Collects a function's lines. Each is text, or a callable that gives it once the whole program has been seen."""

    def __init__(self, declarations: set[str]) -> None:
        self.lines: list[str | Callable[[], str]] = ["start:"]
        self.block = "start"
        self._declarations = declarations
        self._numbers = count()

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def value(self, expression: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {expression}")
        return name

    def intrinsic(self, name: str, kind: str, *arguments: str) -> str:
        """Calls one of LLVM's own functions, whose arguments and result are all of one type."""
        self._declarations.add(f"declare {kind} @llvm.{name}({', '.join([kind] * len(arguments))})")
        return self.value(f"call {kind} @llvm.{name}({', '.join(f'{kind} {argument}' for argument in arguments)})")

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def enter(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block = label

    def jump(self, label: str) -> None:
        self.lines.append(f"br label %{label}")

    def branch(self, test: str, yes: str, no: str) -> None:
        self.lines.append(f"br i1 {test}, label %{yes}, label %{no}")

    @contextmanager
    def when(self, test: str) -> Iterator[None]:
        body, after = self.label(), self.label()
        self.branch(test, body, after)
        self.enter(body)
        yield
        self.jump(after)
        self.enter(after)

    @contextmanager
    def counting(self, end: str | int, step: int = 1) -> Iterator[str]:
        """Repeats the body for 0, step, 2 step and so on below `end`, and at least once."""
        before, body, latch, after = self.block, self.label(), self.label(), self.label()
        self.jump(body)
        self.enter(body)
        following = self.name()
        counter = self.value(f"phi i64 [0, %{before}], [{following}, %{latch}]")
        yield counter
        self.jump(latch)
        self.enter(latch)
        self.lines.append(f"{following} = add nuw nsw i64 {counter}, {step}")
        # This hides the count from LLVM, which would work it out from all the earlier loops, and may take many minutes.
        hidden = self.value(f"freeze i64 {following}")
        self.branch(self.value(f"icmp slt i64 {hidden}, {end}"), body, after)
        self.enter(after)

    def text(self) -> str:
        return "\n".join([line if isinstance(line, str) else line() for line in self.lines])
