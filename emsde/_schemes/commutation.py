"""Whether the noise commutes: with L_j the derivative along column j, whether L_k sigma_j = L_j sigma_k."""

import numpy as np

from emsde._geometry.probing import Probe, samples_for
from emsde._graph.equation import Equation
from emsde._messages import show
from emsde._model.dynamics import Dynamics, cached
from emsde._types import Params


def _coupled_pairs(equation: Equation) -> list[tuple[int, int]]:
    """The pairs of columns in which one moves a coordinate that the other depends on."""
    pairs = set[tuple[int, int]]()
    for k, column in equation.columns.items():
        movers = {j for i in equation.coordinates_in(column.values()) for j in equation.row(i)}
        pairs |= {(min(j, k), max(j, k)) for j in movers if j != k}
    return sorted(pairs)


@cached
def where_not_commuting(dynamics: Dynamics, params: Params) -> str:
    """Names two columns and a state at which they do not commute, or is empty if samples show none."""
    equation, dim, samples = dynamics.equation, dynamics.dim, None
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
            place = show(samples[differs[len(differs) // 2], 1:])
            return f"columns {j} and {k} of the diffusion do not commute at x = {place}"
    return ""
