"""The Milstein scheme for commutative noise, which needs no Levy areas.

With L_j the derivative along column j of the diffusion, it adds to Euler's step

    the sum over j of L_j sigma_j (dW_j^2 - h) / 2, and the sum over k < j of L_k sigma_j dW_k dW_j.

The noise commutes if L_k sigma_j = L_j sigma_k for all j and k.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np

from emsde._geometry.probing import Probe, samples_for
from emsde._graph.calculus import require_derivatives
from emsde._graph.equation import Equation
from emsde._graph.nodes import ZERO, Node, Vector
from emsde._graph.traversal import walk
from emsde._messages import show
from emsde._schemes.euler import Euler, ito_columns
from emsde._schemes.scheme import Increments, Scheme, Setting, TaylorScheme
from emsde._types import Params


@dataclass(frozen=True)
class Milstein(TaylorScheme):
    """The Milstein scheme, for scalar, diagonal and other commutative noise.

    A call that uses it raises `ValueError` if the noise does not commute, or if the diffusion is a black box.

    Example:
        >>> growth = emsde.Model(0, lambda t, x: x)
        >>> emsde.simulate(growth, 1, 1, steps=1, increments=[[[2]]], scheme=emsde.Milstein()).final
        array([[4.5]])
    """

    def _fit(self, setting: Setting) -> Scheme:
        model = setting.model
        require_derivatives("Milstein", "diffusion", model._equation.noise_entries)
        for params in setting.param_sets:
            model._cache.get(("commutes", *params.items()), partial(_require_commuting, model._equation, params))
        return self

    def _expand(self, equation: Equation, f: Vector, h: Node, dw: Increments) -> list[Node]:
        result = Euler()._expand(equation, f, h, dw)
        # This sums sigma_k dW_k over the columns before the present one, so each column needs one derivative.
        earlier: dict[int, Node] = defaultdict(lambda: ZERO)
        places = {coordinate: i for i, coordinate in enumerate(equation.x)}
        for j, noise in ito_columns(equation, f).items():
            column, own = equation.columns[j], 0.5 * (dw[j] ** 2 - h)
            used = [places[node] for node in walk(noise.values()) if node in places]
            direction = {i: earlier[i] * dw[j] + column.get(i, ZERO) * own for i in used}
            for i, term in zip(noise, equation.along(list(noise.values()), direction), strict=True):
                result[i] += term
            for i, entry in column.items():
                earlier[i] += entry * dw[j]
        return result


def _coupled_pairs(equation: Equation) -> list[tuple[int, int]]:
    """The pairs of columns in which one moves a coordinate that the other depends on."""
    movers = defaultdict(list)
    for j, column in equation.columns.items():
        for i in column:
            movers[equation.x[i]].append(j)
    pairs = {
        (j, k) for k, column in equation.columns.items() for node in walk(column.values()) for j in movers.get(node, ())
    }
    return sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})


def _require_commuting(equation: Equation, params: Params) -> bool:
    """Compares L_k sigma_j with L_j sigma_k at samples, unless they are the same graph."""
    dim, samples = len(equation.x), None
    for j, k in _coupled_pairs(equation):
        one, other = equation.columns[j], equation.columns[k]
        first, second = equation.along(equation.full(other), one), equation.along(equation.full(one), other)
        if first == second:
            continue
        samples = samples_for(equation.noise_entries, dim, params) if samples is None else samples
        a, b = np.hsplit(Probe([*first, *second], dim, params)(samples), 2)
        with np.errstate(all="ignore"):
            # Where both sides should vanish, their rounding errors have the size of sigma^2 / |x|.
            usual = np.abs(Probe([*one.values(), *other.values()], dim, params)(samples)).max(axis=1) ** 2
            rounding = 1e-8 * (np.abs(a) + np.abs(b)) + 1e-12 * (usual / np.abs(samples[:, 1:]).max(axis=1))[:, None]
            differs = np.flatnonzero((np.abs(a - b) > rounding).any(axis=1))
        if len(differs):
            raise ValueError(
                f"Milstein needs commutative noise, but columns {j} and {k} of the diffusion do not commute at "
                f"x = {show(samples[differs[len(differs) // 2], 1:])}, so a step would need Levy areas; use Euler()"
            )
    return True
