from dataclasses import dataclass, field

from emsde._geometry.tubes import FAULTS, Transformation
from emsde._graph.nodes import Node, Vector
from emsde._schemes.design import design
from emsde._schemes.euler import Euler
from emsde._schemes.scheme import Method, Move, Scheme, Setting, TaylorScheme
from emsde._tape.procedure import Procedure
from emsde._validation import as_number, brief


@dataclass(frozen=True)
class Transformed(Scheme):
    """The transformation method: `base` steps Z = G(X), whose drift is continuous. Results are X.

    Args:
        base: `Euler()` or `Milstein()`.
        c: The half-width of the tube around each surface in which G differs from the identity.
    """

    base: TaylorScheme = field(default_factory=Euler)
    c: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.base, TaylorScheme):
            raise TypeError(
                f"base must be Euler() or Milstein(), but is {brief(self.base)}; to adapt, use Adaptive(Transformed())"
            )
        if self.c is not None:
            object.__setattr__(self, "c", as_number("c", self.c, positive=True))

    def _fit(self, setting: Setting) -> Method:
        transformation, _, params = design(setting, self.c)
        base = self.base._fit(setting)
        return Method(_TransformedRule(self.base, transformation), params, FAULTS) if transformation.walls else base


@dataclass(frozen=True)
class _TransformedRule:
    base: TaylorScheme
    transformation: Transformation

    def advance(self, code: Procedure, move: Move, fault: Node) -> Vector:
        t, x, h, dw = move
        z = self.transformation.observe(code, t, x, fault, lambda equation, g: self.base._expand(equation, g, h, dw))
        self.transformation.invert(code, t, z, fault)
        return z
