"""The paper's transformation method: X <- G^-1(one step of Z = G(X)). `_geometry/tubes.py` defines G."""

from dataclasses import dataclass, field, replace

from emsde._geometry.tubes import FAULTS, Tubes
from emsde._graph.equation import Equation
from emsde._graph.nodes import Node, Vector
from emsde._messages import brief
from emsde._program.procedure import Procedure
from emsde._schemes.euler import Euler
from emsde._schemes.fitted import EXPLICIT, UNAVERAGED, FitContext, FittedScheme, Move
from emsde._schemes.scheme import TaylorScheme, Wrapper
from emsde._schemes.tube_width import fit_tubes
from emsde._validation import as_number


@dataclass(frozen=True)
class Transformed(Wrapper):
    """The transformation method: `base` steps Z = G(X), whose drift is continuous. Results are X.

    Args:
        base: `Euler()` or `Milstein()`.
        c: The half-width of the tube around each surface in which G differs from the identity.

    Raises:
        TypeError: If `base` is another kind of scheme.
        ValueError: If `c` is not positive. A call raises it too if the method does not cover its model.

    Example:
        >>> example = emsde.examples.exact_transform()
        >>> options = {"seed": 1, "scheme": emsde.Transformed(c=0.1)}
        >>> coarse, fine = (
        ...     emsde.simulate(example.model, 0, 1, steps=n, **options).final for n in (2, 64)
        ... )
        >>> np.allclose(coarse, fine)
        True
    """

    base: TaylorScheme = field(default_factory=Euler)
    c: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.base, TaylorScheme) or self.base._is_overridden:
            raise TypeError(
                f"base must be Euler() or Milstein(), but is {brief(self.base)}; to adapt, use Adaptive(Transformed())"
            )
        if self.c is not None:
            object.__setattr__(self, "c", as_number("c", self.c, positive=True))

    def _fit(self, context: FitContext) -> FittedScheme:
        tubes, _, params = fit_tubes(context, self.c)
        base = self.base._fit(context)
        if not tubes.discontinuities:
            return base
        traits = replace(EXPLICIT, discontinuities=(UNAVERAGED,))
        return _InTubes(self.base, tubes, traits=traits, params=params, faults=FAULTS)


@dataclass(frozen=True)
class _InTubes(FittedScheme):
    """`Transformed`, fitted to a model. The width is a parameter, so it is no part of the compiled step."""

    base: TaylorScheme
    tubes: Tubes

    def advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        t, x, h, dw, _ = move
        z = self.tubes.observe(code, t, x, fault, lambda here, g: self.base._expand(here, g, h, dw))
        self.tubes.invert(code, t, z, fault)
        return z
