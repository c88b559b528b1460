"""The examples of Leobacher and Szölgyenyi (2018).

The paper gives no starting points, horizon or dividend parameters. Those here are emsde's own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from emsde._model.model import Model
from emsde._types import Array, Floats
from emsde._validation import as_array, as_count, as_number

__all__ = ["Example", "dividends", "exact_transform", "step_function", "unit_circle"]

# The hidden chain's generator is a full (d, d) matrix, which limits d.
_MOST_STATES = 1000


@dataclass(frozen=True, eq=False)
class Example:
    """A model, with a start and a span of time to run it over.

    Example:
        >>> example = emsde.examples.unit_circle()
        >>> emsde.simulate(example.model, example.x0, example.t_span, steps=8).final.shape
        (1, 2)
    """

    model: Model
    x0: Array
    t_span: tuple[float, float] = (0.0, 1.0)


def step_function() -> Example:
    """A drift of 3 away from the line x[0] = 0 on both sides, with unit noise, started on the line.

    Returns:
        An `Example`.

    Example:
        >>> emsde.examples.step_function().model.surfaces
        [Hyperplane(normal=(1, 0), offset=0)]
    """
    return Example(Model(lambda t, x: [3 if x[0] >= 0 else -3, 1], np.eye(2), dim=2), np.zeros(2))


def unit_circle() -> Example:
    """A drift that jumps across the unit circle, with noise in the radial direction only.

    Returns:
        An `Example`.

    Example:
        >>> emsde.examples.unit_circle().model.surfaces
        [Sphere(center=(0, 0), radius=1)]
    """

    def drift(t: float, x: Array) -> ArrayLike:
        return [1, 1] if x @ x >= 1 else [-x[0], x[1]]

    def diffusion(t: float, x: Array) -> ArrayLike:
        return 2 / (1 + x @ x) * np.array([[x[0], 0], [x[1], 0]])

    return Example(Model(drift, diffusion, dim=2), np.full(2, 0.5))


def dividends(
    d: int | None = None,
    *,
    beta: float = 1.0,
    u_bar: float = 2.0,
    theta: ArrayLike | None = None,
    q: ArrayLike | None = None,
    f: Callable[[Array], float] | float | None = None,
    x0: ArrayLike | None = None,
) -> Example:
    """A firm whose earnings depend on a hidden Markov chain, and which pays dividends above a threshold.

    x[0] is the surplus. x[1:] holds the filtered probabilities of the chain's first d - 1 states. The model
    has the parameters `u_bar` and `shift`, which is added to the threshold.

    Args:
        d: The number of states of the chain, and the dimension. The default is `len(theta)`, `len(q)` or 5.
        beta: The volatility of the surplus.
        u_bar: The rate of dividends above the threshold.
        theta: The earnings in each state. The default falls evenly from 2 to 0.
        q: The chain's `(d, d)` generator. By default each state is left at rate 1, for any other.
        f: The threshold: a number, or a function of x[1:]. The default is 1 + 0.1 x[1] + 0.2 x[2] + ...
        x0: The start. The default is a surplus of 1, with all states equally likely.

    Returns:
        An `Example`.

    Raises:
        ValueError: If the arrays do not fit `d`, or `q` is not a generator.

    Example:
        >>> emsde.examples.dividends(d=3).model
        Model(dim=3, noise_dim=3, params={'u_bar': 2.0, 'shift': 0.0})
    """
    if d is None:
        d = next((len(np.atleast_1d(array)) for array in (theta, q) if array is not None), 5)
    d = as_count("d", d, most=_MOST_STATES)
    beta = as_number("beta", beta, positive=True)
    earnings = _shaped("theta", np.linspace(2, 0, d) if theta is None else theta, (d,))
    generator = _shaped("q", (1 - d * np.eye(d)) / max(d - 1, 1) if q is None else q, (d, d))
    if not np.allclose(generator.sum(axis=1), 0) or (generator - np.diag(np.diag(generator)) < 0).any():
        raise ValueError("q is not a generator: its rows must sum to 0, with no negative entry off the diagonal")
    start = _shaped("x0", [1, *[1 / d] * (d - 1)] if x0 is None else x0, (d,))

    def threshold(y: Array) -> Floats:
        if f is None:
            return 1 + np.arange(1, d) / 10 @ y
        return f(y) if callable(f) else as_number("f", f)

    def mean_earnings(y: Array) -> Floats:
        return earnings[-1] + (earnings[:-1] - earnings[-1]) @ y

    def drift(t: float, x: Array, u_bar: float, shift: float) -> ArrayLike:
        y = x[1:]
        paid = u_bar if x[0] >= threshold(y) + shift else 0
        return [mean_earnings(y) - paid, *(generator[-1, :-1] + y @ (generator[:-1, :-1] - generator[-1, :-1]))]

    def diffusion(t: float, x: Array) -> ArrayLike:
        matrix = np.zeros_like(x, shape=(d, d))
        matrix[:, 0] = [beta, *(x[1:] * (earnings[:-1] - mean_earnings(x[1:])) / beta)]
        return matrix

    return Example(Model(drift, diffusion, dim=d, params={"u_bar": u_bar, "shift": 0.0}), start)


def exact_transform() -> Example:
    """The equation that G(x) = x + x |x| phi(10 x) turns into Brownian motion: `Transformed(c=0.1)` is exact.

    Returns:
        An `Example`.

    Example:
        >>> emsde.examples.exact_transform().model.surfaces
        [Hyperplane(normal=(1), offset=0)]
    """

    def slope(x: Array) -> Array:
        u = 100 * x * x
        return 1 + 2 * abs(x) * np.maximum(1 - u, 0) ** 3 * (1 - 5 * u)

    def bend(x: Array) -> Array:
        u = 100 * x * x
        return np.where(x >= 0, 2, -2) * np.maximum(1 - u, 0) ** 2 * (1 - 22 * u + 45 * u * u)

    return Example(Model(lambda t, x: -bend(x) / (2 * slope(x) ** 3), lambda t, x: 1 / slope(x)), np.zeros(1))


def _shaped(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    array = np.array(as_array(name, value), ndmin=len(shape))
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but d={shape[0]} needs {shape}; change one of them")
    return array
