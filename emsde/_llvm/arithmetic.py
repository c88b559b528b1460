"""The code for each instruction of `_program/instructions.py`. It must round exactly as `interpreter.h` does.

No instruction carries a fast-math flag, so LLVM neither fuses nor reorders them.
"""

from collections.abc import Sequence
from typing import NamedTuple

from emsde._llvm.builder import Builder
from emsde._llvm.target import Target

_BINARY = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_SWAPPED = {"subtract_from": "subtract", "divide_into": "divide"}
_PREDICATES = {"less": "olt", "less_equal": "ole", "greater": "ogt", "greater_equal": "oge", "equal": "oeq"}
_INTRINSICS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor"}
_OTHERS = ("copy", "negative", "square", "logical_not", "minimum", "maximum", "select")
_PRODUCTS = ("add_product", "subtract_product", "multiply_add", "add_rounded_product")
_WITH_COMPARISONS = [f"{op}_{comparison}" for op in ("add", "select") for comparison in _PREDICATES]


class Register(NamedTuple):
    """A vector of numbers, or a mask. A mask stands for the numbers 1 and 0, and is converted only if it has to be."""

    name: str
    is_mask: bool = False


def inline_operations(target: Target) -> set[str]:
    """The instructions that become plain vector code. The core does the others."""
    operations = {*_BINARY, *_SWAPPED, *_PREDICATES, *_INTRINSICS, *_OTHERS, *_PRODUCTS, *_WITH_COMPARISONS}
    return operations if target.has_floor else operations - {"floor"}


class Arithmetic:
    def __init__(self, builder: Builder, target: Target, width: int) -> None:
        self._builder, self._target, self.width = builder, target, width
        # Each value takes this many of the processor's vector registers.
        self.vectors = max(width // target.width, 1)
        self.numbers, self.masks = f"<{width} x double>", f"<{width} x i1>"
        self._one = f"<{', '.join(['double 1.0'] * width)}>"

    def compute(self, op: str, operands: Sequence[Register]) -> Register:
        if op == "copy":
            return operands[0]
        if op in _SWAPPED:
            return self.compute(_SWAPPED[op], operands[::-1])
        if op in ("multiply", "maximum") and all(operand.is_mask for operand in operands):
            a, b = (operand.name for operand in operands)
            return Register(self._builder.value(f"{'and' if op == 'multiply' else 'or'} {self.masks} {a}, {b}"), True)
        if op == "logical_not":
            return self._compare("oeq", self.number(operands[0]), "zeroinitializer")
        if op == "select":
            return self._select(*operands)
        if op.startswith("select_"):
            return self._select(self.compute(op.removeprefix("select_"), operands[:2]), *operands[2:])
        if op in _WITH_COMPARISONS:
            return self._count_if(self.compute(op.removeprefix("add_"), operands[1:]), operands[0])
        numbers = [self.number(operand) for operand in operands]
        if op in _PREDICATES:
            return self._compare(_PREDICATES[op], *numbers)
        return Register(self._on_numbers(op, *numbers))

    def number(self, register: Register) -> str:
        return self._pick(register.name, self._one, "zeroinitializer") if register.is_mask else register.name

    def mask(self, register: Register) -> str:
        return register.name if register.is_mask else self._compare("une", register.name, "zeroinitializer").name

    def splat(self, kind: str, scalar: str) -> str:
        vector = f"<{self.width} x {kind}>"
        first = self._builder.value(f"insertelement {vector} undef, {kind} {scalar}, i32 0")
        return self._builder.value(
            f"shufflevector {vector} {first}, {vector} undef, <{self.width} x i32> zeroinitializer"
        )

    def _on_numbers(self, op: str, a: str, b: str = "", c: str = "") -> str:
        if op in _BINARY:
            return self._builder.value(f"{_BINARY[op]} {self.numbers} {a}, {b}")
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], a)
        match op:
            case "negative":
                return self._builder.value(f"fneg {self.numbers} {a}")
            case "square":
                return self._on_numbers("multiply", a, a)
            case "add_rounded_product":
                return self._on_numbers("add", a, self._on_numbers("multiply", b, c))
            case "add_product":
                return self._fused(b, c, a)
            case "subtract_product":
                return self._fused(self._on_numbers("negative", b), c, a)
            case "multiply_add":
                return self._fused(a, b, c)
        # For the minimum and the maximum, a NaN on either side wins.
        extreme = self._pick(self._compare("olt" if op == "minimum" else "ogt", a, b).name, a, b)
        return self._pick(self._compare("uno", a, a).name, a, extreme)

    def _fused(self, a: str, b: str, c: str) -> str:
        if self._target.fuses:
            return self._intrinsic("fma", a, b, c)
        return self._on_numbers("add_rounded_product", c, a, b)

    def _intrinsic(self, name: str, *arguments: str) -> str:
        return self._builder.intrinsic(f"{name}.v{self.width}f64", self.numbers, *arguments)

    def _compare(self, predicate: str, a: str, b: str) -> Register:
        return Register(self._builder.value(f"fcmp {predicate} {self.numbers} {a}, {b}"), True)

    def _pick(self, mask: str, yes: str, no: str) -> str:
        return self._builder.value(f"select {self.masks} {mask}, {self.numbers} {yes}, {self.numbers} {no}")

    def _select(self, condition: Register, yes: Register, no: Register) -> Register:
        return Register(self._pick(self.mask(condition), self.number(yes), self.number(no)))

    def _count_if(self, condition: Register, total: Register) -> Register:
        if not self._target.has_masks:
            return self.compute("add", [total, condition])
        before = self.number(total)
        return Register(self._pick(condition.name, self._on_numbers("add", before, self._one), before))
