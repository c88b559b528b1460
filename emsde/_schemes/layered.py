"""A step of weak order 1 across the interfaces on which the diffusion jumps.

It takes half of the drift, then the noise, and then the other half. Near an interface the noise is split in turn. The
part along the surface is that of the side on which the path is. Then the distance to the surface, in units of each
side's own noise across it, moves as a skew Brownian motion. The state follows along each side's way of noise.

Each part keeps the density that paths have near the surface, and so the errors of the split cancel there. Of several
interfaces only the nearest is taken, which is right once a step is short beside the layers between them.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.switches import steps_in
from emsde._graph.calculus import gradient
from emsde._graph.equation import Equation
from emsde._graph.functions import dot, equal, hold, maximum, minimum, picked, select, select_each, sqrt, total
from emsde._graph.linear import difference
from emsde._graph.nodes import INFINITY, ONE, TIME, ZERO, Node, Vector, constant
from emsde._graph.traversal import dependents, depends
from emsde._program.numbering import Streams
from emsde._program.procedure import ALIVE, Procedure, Stream
from emsde._schemes.fitted import EXPLICIT, FitContext, FittedScheme, Move
from emsde._schemes.interfaces import POWERS, barriers_on_jumps, interfaces_of
from emsde._schemes.root_step import RootStep
from emsde._schemes.roots import Root, roots_of
from emsde._schemes.skew_law import local_time, skew_end

# From this many deviations away, a step touches the surface with a chance of 4e-8.
_NEAR = 5.5
_NEWTON_STEPS = 4
_LOCAL_TIME = Stream("exponential", Streams.LOCAL_TIME)


def layered(context: FitContext) -> FittedScheme:
    margins, power = interfaces_of(context), POWERS[context.dynamics.calculus]
    rates = _rates_of_crossing(context.dynamics.equation, margins, context.closed)
    traits = replace(EXPLICIT, allows_smoothing=False, openings=(maximum(*rates),) if rates else ())
    closed, roots = barriers_on_jumps(context), roots_of(context.dynamics, context.param_sets)
    return Layered(power, interfaces=margins, closed=closed, roots=roots, streams=(_LOCAL_TIME,), traits=traits)


def _rates_of_crossing(equation: Equation, margins: Vector, closed: Vector) -> list[Node]:
    """One over the time to cross each layer, between an interface and another or a barrier that is parallel to it."""
    parallel: dict[Hashable, list[Node]] = defaultdict(list)
    rates = []
    for margin in (*margins, *closed):
        keys = [frozenset(equation.slopes_of(one).items()) for one in (margin, -margin)]
        for key, turned in zip(keys, (margin, -margin), strict=True):
            widths = [difference(turned, other) for other in parallel[key]]
            rates += [finite_or(equation.variance_rate(margin) / width**2, 0) for width in widths]
        if margin in margins:
            parallel[keys[0]].append(margin)
    return rates


class _Side(NamedTuple):
    """The size of the noise across the surface, its unit mixture of Brownian motions, and the state's move by that."""

    size: Node
    mixture: dict[int, Node]
    way: Vector


@dataclass(frozen=True)
class Layered(FittedScheme):
    """`power` is that of `interfaces.POWERS`."""

    power: int

    def unaveraged(self, equation: Equation) -> Vector:
        """With one noise and one surface, the step is continuous across the diffusion's jump."""
        in_state = dependents(equation.noise_entries, equation.x)
        jumps_in_time = any(node not in in_state for node in steps_in(equation.noise_entries, [TIME]))
        is_single = len(equation.columns) == len(steps_in(equation.noise_entries, equation.x)) == 1
        return equation.drift if is_single and not jumps_in_time else equation.coefficients

    def advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        t, x, h, dw, _ = move
        x = code.let(self._flow(equation, t, x, h / 2))
        (middle,) = code.let([t + h / 2])
        surface = NearestInterface(code, equation, self.interfaces, middle, x, h)
        (is_near,) = code.let([surface.is_near])
        # The roots take their noise with no drift, which is split off. They only ask it whether an end holds a path.
        held = replace(equation, drift=[hold(rate) for rate in equation.drift])
        roots = RootStep(held, self.roots, {}, move._replace(x=x), [ZERO] * len(x))
        noise = equation.moved(equation.move_by(dw), middle, x)
        end = code.declare(roots.settled([u + roots.kicks.get(i, noise[i]) for i, u in enumerate(x)]))
        with code.when(ALIVE & is_near, rarely=True):
            across = roots.inside(self._across(code, surface, roots, x, move))
            for root in self.roots:
                i = root.coordinate
                across[i] = select(surface.yields_to(root, x, h), end[i], across[i])
            code.assign(end, across)
        return self._flow(equation, t + h, end, h / 2)

    def _flow(self, equation: Equation, t: Node, x: Vector, h: Node) -> Vector:
        """The drift alone. From the first interface on it is the far side's, and slides if that one points back."""
        drift = equation.moved(equation.drift, t, x)
        straight = _moved(x, drift, h)
        if not depends(equation.drift, equation.x):
            return straight
        before, after = (equation.moved(self.interfaces, t, place) for place in (x, straight))
        share, index = ONE, ZERO
        for k, (a, b) in enumerate(zip(before, after, strict=True)):
            share, index = select_each((a * b <= 0) & (a / (a - b) < share), [a / (a - b), k], [share, index])
        turn = _moved(equation.moved(equation.drift, t, straight), drift, -1)
        turned = _moved(straight, turn, (1 - share) * h)
        beyond, back = picked(index, after), picked(index, equation.moved(self.interfaces, t, turned))
        end = _moved(straight, turn, (1 - share) * h * select(beyond * back < 0, beyond / (beyond - back), 1))
        return select_each(share < 1, end, straight)

    def _across(self, code: Procedure, surface: "NearestInterface", roots: RootStep, x: Vector, move: Move) -> Vector:
        equation, root = surface.equation, sqrt(move.h)
        (sign,) = code.let([select(surface.margin(x) >= 0, 1, -1)])
        x = code.let(surface.clear_of(x, sign))
        start = surface.side(x, surface.slopes(x))
        z = dot(start.mixture.values(), [move.dw[j] for j in start.mixture])
        if len(equation.columns) > 1:
            rest = {j: dw - start.mixture.get(j, ZERO) * z for j, dw in move.dw.items()}
            x = code.let(roots.inside(_moved(x, equation.moved(equation.move_by(rest), surface.t, x), 1)))
            (sign,) = code.let([select(surface.margin(x) >= 0, 1, -1)])
        foot = code.let(roots.inside(surface.foot(x)))
        normal = code.let(sign * slope for slope in surface.slopes(foot))
        near_side, far_side = (code.let(surface.clear_of(foot, side)) for side in (sign, -sign))
        own, at_foot, other = (surface.side(place, normal) for place in (x, near_side, far_side))
        # These odds make a martingale of the function that has each side's slope.
        stays = [other.size, at_foot.size, at_foot.size**2][self.power]
        leaves = own.size * (other.size if self.power == 2 else 1)
        a, p = code.let([abs(dot(normal, _moved(x, foot, -1))) / (own.size * root), stays / (stays + leaves)])
        (y,) = code.let([skew_end(code, a, p, sign * z / root)])
        change = [select(y > 0, y * u, y * v) - a * u for u, v in zip(own.way, other.way, strict=True)]
        if self.power == 0 and len(x) > 1:
            # Where the two ways differ along the surface, each visit would add a drift that Ito's reading has not.
            time = local_time(a, p, y, code.draw(_LOCAL_TIME))
            change = _moved(change, [p * u - (1 - p) * v for u, v in zip(own.way, other.way, strict=True)], -time)
        end = select_each(own.size > 0, _moved(x, change, root), x)
        # A side with no noise holds the path at the surface, where rounding must not leave it outside.
        return select_each((y <= 0) & (other.size <= 0), code.let(surface.clear_of(surface.foot(end), -sign)), end)


class NearestInterface:
    """The interface that is the fewest deviations of a step away from x. Its methods are for the time t."""

    def __init__(self, code: Procedure, equation: Equation, margins: Vector, t: Node, x: Vector, h: Node) -> None:
        self._code, self.equation, self.t = code, equation, t
        nearest, index, variance = INFINITY, ZERO, ZERO
        values = equation.moved([*margins, *map(equation.variance_rate, margins)], t, x)
        steepnesses = equation.moved([total(map(abs, equation.slopes_of(one).values())) for one in margins], t, x)
        for k, (margin, rate, steepness) in enumerate(zip(values, values[len(margins) :], steepnesses, strict=False)):
            # A margin may be 0 on a whole region, where it marks no surface.
            remoteness = select(abs(margin) > 0, margin**2 / (rate * h), select(steepness > 0, 0, INFINITY))
            chosen = [remoteness, constant(k), rate * h]
            nearest, index, variance = select_each(remoteness < nearest, chosen, [nearest, index, variance])
        self.is_near = nearest < _NEAR**2
        index, self._variance, self._remoteness = code.let([index, variance, nearest])
        self.function = picked(index, margins)
        self._slopes = gradient(self.function, equation.x)

    def yields_to(self, root: Root, x: Vector, h: Node) -> Node:
        """Whether a root is near its end. If the surface lies across that coordinate, the nearer of the two counts."""
        i = root.coordinate
        (rate,) = self.equation.moved([self.equation.variance_rate(self.equation.x[i])], self.t, x)
        remoteness = select(equal(self.slopes(x)[i], 0), _NEAR**2, self._remoteness)
        return minimum(*[(x[i] - end) ** 2 for end in root.ends]) <= remoteness * rate * h

    def margin(self, x: Vector) -> Node:
        return self.equation.moved([self.function], self.t, x)[0]

    def slopes(self, x: Vector) -> list[Node]:
        return self.equation.moved(self._slopes, self.t, x)

    def foot(self, x: Vector) -> Vector:
        for _ in range(_NEWTON_STEPS if depends(self._slopes, self.equation.x) else 1):
            x = self._shifted(x, -self.margin(x))
        return x

    def clear_of(self, x: Vector, sign: Node) -> Vector:
        """x, moved if need be until rounding cannot put it on the surface, or on any side but that of the sign."""
        size = total(abs(u * slope) for u, slope in zip(x, self.slopes(x), strict=True))
        least, height = 1e-13 * (size + sqrt(self._variance)) + 1e-100, sign * self.margin(x)
        return self._shifted(x, sign * select(height < least, 2 * (least - height), 0))

    def side(self, x: Vector, normal: Vector) -> _Side:
        here = self.equation.at(self.t, x)
        noise = {j: total(entry * normal[i] for i, entry in column.items()) for j, column in here.columns.items()}
        noise = {j: entry for j, entry in noise.items() if not entry.is_zero}
        size = sqrt(dot(noise.values(), noise.values()))
        mixture = {j: select(size > 0, entry / size, 0) for j, entry in noise.items()}
        size, *values = self._code.let([size, *mixture.values(), *here.move_by(mixture)])
        return _Side(size, dict(zip(mixture, values, strict=False)), values[len(mixture) :])

    def _shifted(self, x: Vector, change: Node) -> Vector:
        slopes = self.slopes(x)
        return _moved(x, slopes, finite_or(change / dot(slopes, slopes), 0))


def _moved(x: Vector, way: Vector, amount: Node | float) -> list[Node]:
    return [u + entry * amount for u, entry in zip(x, way, strict=True)]
