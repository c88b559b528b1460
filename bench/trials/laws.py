"""The problems on a line, asked for a curve, for the law of the end or of a stop's time, or for a rare chance."""

from dataclasses import replace

import numpy as np

import emsde
from trials.line import call, described, draw_line, solve
from trials.trial import Trial, Truth

POINTS = 5


def _trial(drawn, solved, answer, asked):
    line, p, moving, *_ = drawn
    wrt = None if answer is _hitting else "x0" if moving == "x0" else "q"
    return Trial(f"{described(line, p, moving)}; {asked}", lambda: call(*drawn), wrt, solved, answer)


def _joined(truths):
    """One truth from those at the points of a curve."""
    return Truth(*map(np.concatenate, list(zip(*truths, strict=True))[:5]), judged=POINTS // 2)


def _scaled(truth, factor):
    return Truth(*[part * factor for part in truth[:5]], *truth[5:])


def _undiscounted(draws, **features):
    line, p, *others = draw_line(draws)
    return replace(line, running="none", **features), p | {"discount": 0}, *others


def curve(draws):
    line, p, moving, length, unit = draw_line(draws)
    line, times = replace(line, payoffs=line.payoffs[:1]), np.sort(p["end"] * draws.random.uniform(0.02, 1, POINTS))

    def answer(*start, payoff, **options):
        return emsde.expectation(*start, payoff=lambda t, x, q: payoff(t, x, q)[0], save_at=times * unit, **options)

    def solved():
        return _joined([solve(line, p | {"end": time}, moving) for time in times])

    return _trial((line, p, moving, length, unit), solved, answer, f"at the times {times}")


def _law_of_the_end(draws, part):
    line, p, moving, length, _ = drawn = _undiscounted(draws)
    mean, square = solve(replace(line, payoffs=("mean", "square")), p, moving).value
    at = mean + max(square - mean**2, 1e-4) ** 0.5 * draws.random.uniform(-2.5, 2.5, POINTS)
    # A density has its kink at the edge, which is a likely place to ask for it.
    at[0] = p["edge"] if part == "pdf" and moving != "edge" else at[0]
    at, tol = np.sort(np.clip(at, p["low"] + 0.03, p["high"] - 0.03)), draws.scale(1e-3, 1e-2)

    def paid(grid, above):
        if part == "cdf":
            return [1 - above(grid, point) for point in at]
        dx = grid[1] - grid[0]
        return [np.maximum(1 - np.abs(grid - point) / dx, 0) / dx / length for point in at]

    def answer(*start, payoff, **options):
        return getattr(emsde.distribution(*start, at=at * length, **options), part)

    def solved():
        return solve(line, p, moving, paid)._replace(judged=POINTS // 2, tol=tol, is_bound=part == "cdf")

    return _trial(drawn, solved, answer, f"at {at}")


def _law_of_a_stop(draws, part):
    """The time of a stop at the lower end."""
    while (drawn := _undiscounted(draws))[0].low != "stop":
        pass
    line, p, moving, _, unit = drawn
    times, tol = np.sort([draws.scale(0.02, 0.95) * p["end"] for _ in range(POINTS)]), draws.scale(1e-3, 1e-2)

    def by(time):
        return solve(line, p | {"end": time}, moving, lambda grid, above: [1.0 * (grid == grid[0])])

    def rate_at(time):
        early, late = by(0.995 * time), by(1.005 * time)
        value, slope = late.value - early.value, late.slope - early.slope
        doubt = 2 * np.abs(late.doubt - early.doubt) + 1e-3 * np.abs(value) + 1e-9
        slope_doubt = 0.02 * (np.abs(slope) + np.abs(value)) + np.abs(late.slope_doubt - early.slope_doubt)
        return _scaled(Truth(value, value, slope, doubt, slope_doubt), 100 / time / unit)

    def answer(*start, payoff, **options):
        law = emsde.distribution(*start, lambda t, x: t, options["stop"][0], times * unit, **options)
        return getattr(law, part)

    def solved():
        return _joined(map(by if part == "cdf" else rate_at, times))._replace(tol=tol, is_bound=part == "cdf")

    return _trial(drawn, solved, answer, f"at the times {times}")


def chances_at_the_end(draws):
    return _law_of_the_end(draws, "cdf")


def density_at_the_end(draws):
    return _law_of_the_end(draws, "pdf")


def chances_of_a_stop(draws):
    return _law_of_a_stop(draws, "cdf")


def density_of_a_stop(draws):
    return _law_of_a_stop(draws, "pdf")


def _hitting(*start, payoff, stop, tol, wrt, max_cost, rtol, **options):
    """Splitting needs far more path-steps than a mean does, so it keeps its default budget."""
    return emsde.hitting_probability(*start, stop[-1], rtol, stop=stop[:-1], **options)


def hitting(draws):
    """The upper end moves out until the chance of reaching it is as small as was drawn."""
    line, p, moving, length, unit = _undiscounted(draws, high="stop")
    wanted, rtol = draws.scale(1e-10, 1e-3), draws.scale(0.05, 0.2)
    p["high"] = p["x0"] + 0.5
    while (truth := solve(line, p, moving, lambda grid, above: [1.0 * (grid == grid[-1])])).value[0] > wanted:
        p["high"] = p["x0"] + (p["high"] - p["x0"]) * (1.5 if truth.value[0] > 1e-2 else 1.15)

    def drawn_call():
        start, options = call(line, p, moving, length, unit)
        return start, options | {"rtol": rtol}

    trial = _trial((line, p, moving, length, unit), lambda: truth._replace(tol=rtol * truth.value[0]), _hitting, rtol)
    return trial._replace(call=drawn_call)
