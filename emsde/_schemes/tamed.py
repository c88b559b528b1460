"""Taming, after Hutzenthaler, Jentzen and Kloeden: the drift mu becomes mu / (1 + h |mu|), so h mu stays below 1."""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from emsde._messages import brief
from emsde._schemes.euler import Euler
from emsde._schemes.fitted import FitContext, FittedScheme
from emsde._schemes.scheme import Scheme, TaylorScheme
from emsde._schemes.sde import Sde
from emsde._types import Floats


@dataclass(frozen=True)
class Tamed(Scheme):
    """For a drift that grows faster than linearly, on which the steps of `base` itself would blow up.

    Args:
        base: `Euler()`, `Milstein()`, or a scheme of your own.

    Raises:
        TypeError: If `base` has no `step`.

    Example:
        >>> cubic = emsde.Model(lambda t, x: -(x**3), 0)
        >>> emsde.simulate(cubic, 10, 20, steps=200, scheme=emsde.Tamed()).final.round(1)
        array([[0.2]])
    """

    base: Scheme = field(default_factory=Euler)

    def __post_init__(self) -> None:
        if not isinstance(self.base, Scheme) or type(self.base).step is Scheme.step:
            raise TypeError(f"base must be Euler(), Milstein() or a scheme with a step, but is {brief(self.base)}")

    @property
    def strong_order(self) -> float:
        return min(self.base.strong_order, 1)

    def step(self, sde: Sde, t: Floats, x: Floats, h: Floats, dw: Floats) -> Floats:
        """The step of `base` with the tamed drift."""
        return self.base.step(cast(Sde, _TamedSde(sde, h)), t, x, h, dw)

    def _fit(self, context: FitContext) -> FittedScheme:
        if not isinstance(self.base, TaylorScheme):
            return super()._fit(context)
        # Fitting the base raises if the model does not suit it. Taming keeps its weak order.
        traits = self.base._fit(context).traits
        return replace(super()._fit(context), traits=traits)


class _TamedSde:
    def __init__(self, sde: Sde, h: object) -> None:
        self._sde, self._h = sde, h

    def drift(self, t: object, x: object) -> object:
        drift = self._sde.drift(t, x)
        return drift / (1 + self._h * np.sqrt(drift @ drift))

    def __getattr__(self, name: str) -> object:
        return getattr(self._sde, name)
