from dataclasses import dataclass, field, replace

from emsde._geometry.probing import Params
from emsde._geometry.switches import find_jumps
from emsde._graph.calculus import along, second_along
from emsde._graph.equation import Equation
from emsde._graph.nodes import ONE, TIME, Node, dot, is_zero, maximum, total
from emsde._graph.traversal import dependents, depends, is_opaque, walk
from emsde._model import Model
from emsde._schemes.euler import Euler
from emsde._schemes.scheme import Method, Scheme, Setting, TaylorScheme
from emsde._schemes.transformed import Transformed
from emsde._validation import as_count, brief

MAX_DEPTH = 40
# Noise that depends on the state leaves an error everywhere, which deeper halving at the jump cannot lower.
_USUAL_DEPTH = {True: 8, False: 4}
_DEVIATIONS = 3  # of a step's noise, that must fit between the state and a surface


@dataclass(frozen=True)
class Adaptive(Scheme):
    """Halves the steps of `base` near the drift's jumps, on the same Brownian path.

    Args:
        base: `Euler()`, `Milstein()` or a `Transformed` scheme.
        depth: How often a step may be halved. The default is 8, or 4 if the noise depends on the state.
    """

    base: TaylorScheme | Transformed = field(default_factory=Euler)
    depth: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.base, TaylorScheme | Transformed):
            raise TypeError(f"base must be Euler(), Milstein() or Transformed(), but is {brief(self.base)}")
        if self.depth is not None:
            object.__setattr__(self, "depth", as_count("depth", self.depth, least=0, most=MAX_DEPTH))

    def _fit(self, setting: Setting) -> Method:
        method, model = self.base._fit(setting), setting.model
        if self.depth == 0:
            return method
        levels = {level: None for params in setting.param_sets for level in _levels(model, params)}
        urgencies = model._remember(("urgencies", *levels), lambda: [_urgency(g, model._equation) for g in levels])
        if not urgencies:
            return method
        is_additive = not depends(model._equation.noise_entries, model._equation.x)
        return replace(method, urgency=maximum(*urgencies), halvings=self.depth or _USUAL_DEPTH[is_additive])


def _levels(model: Model, params: Params) -> list[Node]:
    equation = model._equation
    if model._given_surfaces is not None:
        return [surface._level(equation.x) for surface in model._given_surfaces]
    if is_opaque(equation.drift):
        raise ValueError("Adaptive cannot see the jumps of a black-box drift; pass them as Model(..., surfaces=[...])")

    def find() -> list[Node]:
        jumps = find_jumps(equation.drift, model.dim, params)
        return [part for jump in jumps for part in _proper_levels(jump.level, equation)]

    return model._remember(("levels", *params.items()), find)


def _proper_levels(level: Node, equation: Equation) -> list[Node]:
    """x[i] - x.min() is zero on a whole region, so it gives no distance. The ties inside the minimum do."""
    if level.op == "subtract":
        for member, extreme in (level.args, level.args[::-1]):
            chain = walk([extreme], lambda node: node.args if node.op in ("minimum", "maximum") else ())
            if member in chain:
                moving = dependents([extreme], equation.x)
                return [
                    node.args[0] - node.args[1]
                    for node in chain
                    if node.op in ("minimum", "maximum") and node in moving
                ]
    return [level]


def _urgency(level: Node, equation: Equation) -> Node:
    """The h with |level| = 3 noise sqrt(h) + speed h is a little above 1 / this."""
    present = set(walk([level]))
    used = [k for k, coordinate in enumerate(equation.x) if coordinate in present]
    x, drift, *columns = ([row[k] for k in used] for row in (equation.x, equation.drift, *equation.columns.values()))
    columns = [column for column in columns if not all(map(is_zero, column))]
    (speed,) = along([level], [TIME, *x], [ONE, *drift])
    noise = [along([level], x, column)[0] for column in columns]
    # Where the gradient vanishes, as at a circle's centre, the level moves by its second order.
    bend = total(abs(second_along([level], x, column)[0]) for column in columns)
    return (_DEVIATIONS**2 * dot(noise, noise) + (2 * abs(speed) + _DEVIATIONS**2 * bend / 2) * abs(level)) / level**2
