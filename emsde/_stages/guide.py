"""The stages of a bridge: each path crosses a gap between two observations, and is steered to the second.

The scheme takes its usual steps, but with increments of W that are shifted toward the end and narrowed. The path's
weight is the true density of those increments over the one that they were drawn from, times the last step's density
at the end. Its mean is the density of the transition. With no drift and constant noise, this is the modified bridge of
Durham and Gallant (2002). The shift is that for a drift which is linear in each coordinate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.jumps import piecewise
from emsde._graph.calculus import gradient
from emsde._graph.equation import Equation
from emsde._graph.functions import dot, equal, maximum, minimum, select, sqrt, total
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector, apply, parameter, variable, variables
from emsde._graph.traversal import depends, is_opaque, substitute
from emsde._schemes.averaging import Averaging, Share, mean_in_time
from emsde._schemes.fitted import Increments, Move
from emsde._schemes.step_density import log_density, solve_covariance, with_mean_covariance
from emsde._stages.advance import Advance
from emsde._stages.control import NUMBER
from emsde._stages.stage import Slot, Step
from emsde._stages.time_change import TimeChange
from emsde._types import Params

LOG_WEIGHT = Slot("log weight", 1)
_STEPS, _GAP_START, _GAP_LENGTH = map(parameter, ("steps in a gap", "start of the gap", "length of the gap"))
_MIDDLE = _GAP_START + _GAP_LENGTH / 2
# It stands for the time, so that the jumps which have been averaged are not taken for jumps again.
_NOW = variable("time of the guide")
# A drift that bends is unlikely to grow by more factors of e over a gap than the first number. The second is for one
# that does not, and only prevents overflow.
_FASTEST_GROWTH, _FASTEST_LINEAR_GROWTH = 2, 100
_TIMES_AHEAD = 8
# Gauss's two points on the way to the end, as shares of it.
_GAUSS = 0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12)


def gap_parameters(dim: int) -> list[Node]:
    """What differs between paths: the gap's start, its length, and the state at its end."""
    return [_GAP_START, _GAP_LENGTH, *[parameter(f"end of the gap[{i}]") for i in range(dim)]]


@dataclass(frozen=True)
class Gap(TimeChange):
    """The core's grid runs from 0 to 1, and stands for each path's own gap. So all gaps run side by side."""

    span: float = field(default=1.0, compare=False)

    def real(self, t: Node) -> Node:
        return _GAP_START + _GAP_LENGTH * t


@dataclass(frozen=True)
class Guided(Advance):
    steps: int = field(compare=False)

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [LOG_WEIGHT]

    def params(self) -> Params:
        return {**super().params(), _STEPS.value[1]: float(self.steps)}

    def during(self, step: Step) -> None:
        code, (weight,), end = step.code, LOG_WEIGHT.variables, gap_parameters(len(step.x))[2:]
        left, step.end = _STEPS - NUMBER + 1, code.declare(step.x)
        with code.when_shared(equal(left, 1)):
            last = with_mean_covariance(step.equation, _GAP_START + _GAP_LENGTH - step.h, step.h)
            density = log_density(code, last, self.scheme, Move(step.t, step.x, step.h, {}), end)
            code.assign([weight], [weight + density])
        with code.when_shared(left > 1):
            ahead = code.let(_noise_ahead(step, left))
            narrowing = 1 / maximum(*ahead)
            dw = dict(zip(step.dw, code.let(_steered(step, end, left, ahead, narrowing)), strict=True))
            squares = total((step.dw[j] - dw[j]) * (step.dw[j] + dw[j]) for j in dw)
            code.assign([weight], [weight + (squares / step.h + len(end) * apply("log", 1 - narrowing)) / 2])
            steered = replace(step, dw=dw)
            super().during(steered)
            code.assign(step.end, steered.end)


def _held_at(step: Step, t: Node) -> Equation:
    """The coefficients at a time, with each jump in time spread over a step. Else bridges would jump as that moves."""
    equation = step.equation
    drift, noise = (
        substitute(mean_in_time(part, equation, TIME, step.h), {TIME: t})
        for part in (equation.drift, equation.noise_entries)
    )
    return replace(equation.with_noise_entries(noise), drift=drift)


def _noise_ahead(step: Step, left: Node) -> list[Node]:
    """For each coordinate, the variance that the `left` steps add, over that of the first. Only the time can tell."""
    equation, t, h, ahead = step.equation, step.t, step.h, []
    part = h * (left - 1) / _TIMES_AHEAD
    for rate in map(equation.variance_rate, equation.x):
        if is_opaque([rate]) or not depends([rate], [TIME]):
            ahead.append(left)
            continue
        (now,) = equation.moved(mean_in_time([rate], equation, TIME, h), t, step.x)
        over_a_part = mean_in_time([rate], equation, TIME - part / 2, part)
        later = total(equation.moved(over_a_part, t + h + part * (k + 0.5), step.x)[0] for k in range(_TIMES_AHEAD))
        ahead.append(1 + (left - 1) * maximum(finite_or(later / (_TIMES_AHEAD * now), 1), 0.25))
    return ahead


def _steered(step: Step, end: Vector, left: Node, ahead: Vector, narrowing: Node) -> list[Node]:
    """The increments for a step that has `left` steps to go, itself included. Their variance falls by `narrowing`."""
    x, rest = step.x, step.h * left
    equation, later, middle = (_held_at(step, t) for t in (_NOW, _NOW + rest / 2, _MIDDLE))
    # On average, a free path spreads about as far as a bridge that is twice as long.
    rates, velocity = Averaging(later, piecewise(later.drift, len(x)), step.t, x, 2 * rest).rough_drift(), []
    for i, (rate, pull) in enumerate(zip(rates, _pulls(middle, end), strict=True)):
        # With dX = -k X dt + dW, a push shrinks to e = exp(-k t), and the drift moves a path by rate t (1 - e) / (k t).
        decay = pull * rest
        share, kept = select(abs(decay) < 1e-6, 1 - decay / 2, -apply("expm1", -decay) / decay), apply("exp", -decay)
        # A drift that leads to more noise matters less, as that of a Bessel bridge does near 0.
        spreading = maximum(rate * _slope_of_log_noise(middle, i, end) + minimum(pull, 0), 0)
        miss = (end[i] - x[i]) / rest - rate * share / (1 + spreading * rest)
        part = ONE if ahead[i] is left else left / ahead[i]
        velocity.append(miss * part * (2 * kept / (share * (1 + kept))))
    shift, shrinking = _increments_for(replace(step, equation=equation), end, velocity), 1 - sqrt(1 - narrowing)
    felt = step.dw if len(step.dw) == len(x) else _least_increments(equation, equation.move_by(step.dw))
    return substitute([dw + shift[j] * step.h - shrinking * felt[j] for j, dw in step.dw.items()], {_NOW: step.t})


def _pulls(equation: Equation, end: Vector) -> list[Node]:
    """How fast each coordinate's own drift pulls it back, by a chord through the end. Jumps are smoothed for that."""
    t, drift, pulls = _MIDDLE, piecewise(equation.drift, len(end)), []
    for i, coordinate in enumerate(equation.x):
        (reach,) = equation.moved([sqrt(equation.variance_rate(coordinate) * _GAP_LENGTH / 2)], t, end)
        places = [[*end[:i], end[i] + side * reach, *end[i + 1 :]] for side in (-1, 1)]
        low, high = (Averaging(equation, drift, t, place, _GAP_LENGTH / 2).rough_drift()[i] for place in places)
        pull = ZERO if is_opaque([low]) else finite_or((low - high) / (2 * reach), 0)
        bends = drift.jumps or is_opaque([low]) or depends(gradient(equation.drift[i], [coordinate]), [coordinate])
        pulls.append(maximum(pull, -(_FASTEST_GROWTH if bends else _FASTEST_LINEAR_GROWTH) / _GAP_LENGTH))
    return pulls


def _slope_of_log_noise(equation: Equation, i: int, end: Vector) -> Node:
    rate = equation.variance_rate(equation.x[i])
    if is_opaque([rate]):
        return ZERO
    return finite_or(equation.moved([gradient(rate, [equation.x[i]])[0] / (2 * rate)], _MIDDLE, end)[0], 0)


def _least_increments(equation: Equation, move: Vector) -> Increments:
    """The shortest increments of W that move the state so."""
    solution = solve_covariance(equation, move).solution
    return {j: dot(equation.full(column), solution) for j, column in equation.columns.items()}


def _increments_for(step: Step, end: Vector, move: Vector) -> Increments:
    """`_least_increments`, averaged along the straight way to the end. On a line, that is Lamperti's transformation."""
    equation, t, x, stand_ins = step.equation, step.t, step.x, variables("move", len(end))
    increments = piecewise(list(_least_increments(equation, stand_ins).values()), len(x))
    averaging = Averaging(equation, increments, t, x, step.h)
    ends = (averaging.at(increments.margins, t, place) for place in (x, end))
    shares = {
        margin: Share(select(minimum(a, b) >= 0, 1, maximum(a, b, 0) / (abs(a) + abs(b))))
        for margin, a, b in zip(increments.margins, *ends, strict=True)
    }
    first, second = (
        averaging.blend(increments, shares, t, [u + share * (y - u) for u, y in zip(x, end, strict=True)])
        for share in _GAUSS
    )
    means = [a if a is b else (a + b) / 2 for a, b in zip(first, second, strict=True)]
    return dict(zip(equation.columns, substitute(means, dict(zip(stand_ins, move, strict=True))), strict=True))
