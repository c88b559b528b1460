"""Families of problems whose answers are formulas.

Each has its numbers `p`, a function that gives the mean and the mean square of the value from them, and functions
`f(t, x, p)` for the model and the options.
"""

from types import SimpleNamespace

import numpy as np
from scipy import integrate, stats

from emsde import Event, Model
from trials.trial import Trial, Truth


def _trial(name, numbers, moving, moments, drift, diffusion, dim=1, jump=None, **functions):
    def at(q):
        return SimpleNamespace(**numbers | {moving: q})

    def solve():
        mean, square = np.reshape(moments(at(numbers[moving])), (2, -1))
        shift = 1e-4 * (abs(numbers[moving]) or 1)
        high, low = (np.ravel(moments(at(numbers[moving] + move))[0]) for move in (shift, -shift))
        slope = (high - low) / (2 * shift)
        return Truth(mean, np.sqrt(square - mean**2), slope, 0.0, 1e-5 * np.abs(slope) + 1e-9)

    def traced(function):
        return lambda t, x, q: function(t, x, at(q))

    def call():
        model = Model(traced(drift), traced(diffusion), dim, params={"q": numbers[moving]})
        options = {role: traced(function) for role, function in functions.items()}
        if jump:
            event = Event(lambda t, x, q, rng: jump(x, at(q), rng), rate=traced(lambda t, x, p: p.rate))
            options["events"] = {"jump": event}
        return (model, [numbers["x0"], *[0] * (dim - 1)], numbers["end"]), options

    listed = " ".join(f"{key}={value:.3g}" for key, value in numbers.items())
    return Trial(f"{name}: {listed}, slope in {moving}", call, "x0" if moving == "x0" else "q", solve)


def vanishing_noise(draws):
    """A square-root process, whose law is a noncentral chi-square. Paths reach 0 if `shape` is below 1."""
    numbers = {"x0": draws.scale(0.2, 3), "pull": draws.scale(0.3, 5), "shape": draws.scale(0.4, 5)}
    numbers |= {"decay": draws.scale(0.3, 3), "end": draws.scale(0.2, 5)}

    def laplace(p, decay):
        spread = 1 + decay * (1 - np.exp(-p.pull * p.end)) / p.shape
        return spread**-p.shape * np.exp(-decay * p.x0 * np.exp(-p.pull * p.end) / spread)

    return _trial(
        "vanishing noise",
        numbers,
        draws.one_of("x0", "pull", "shape"),
        lambda p: (laplace(p, p.decay), laplace(p, 2 * p.decay)),
        lambda t, x, p: p.pull * (1 - max(x[0], 0)),
        lambda t, x, p: np.sqrt(2 * p.pull / p.shape) * np.sqrt(max(x[0], 0)),
        payoff=lambda t, x, p: np.exp(-p.decay * max(x[0], 0)),
    )


def occupation_time(draws):
    """The chance that Brownian motion spends more than a share of the span below 0, by the arcsine law."""
    numbers = {"sigma": draws.scale(0.5, 2), "end": draws.scale(0.3, 10), "share": draws.one_of(0, 0.1, 0.4)}
    numbers["x0"] = draws.scale(0.1, 1.5) * numbers["sigma"] * numbers["end"] ** 0.5

    def moments(p):
        def after_first_passage(t):
            longer = 1 - 2 / np.pi * np.arcsin(np.sqrt(p.share * p.end / (p.end - t)))
            return stats.levy.pdf(t, scale=(p.x0 / p.sigma) ** 2) * longer

        chance = integrate.quad(after_first_passage, 0, (1 - p.share) * p.end, epsabs=1e-11, epsrel=1e-11)[0]
        return chance, chance

    return _trial(
        "occupation time",
        numbers,
        draws.one_of("x0", "sigma"),
        moments,
        lambda t, x, p: [0, 1.0 * (x[0] < 0)],
        lambda t, x, p: [[p.sigma], [0]],
        dim=2,
        payoff=lambda t, x, p: x[1] > p.share * p.end,
    )


def time_of_a_stop(draws):
    """A drifting Brownian motion pays if it reaches 0 before a deadline, with a discount."""
    numbers = {"x0": draws.scale(0.2, 3), "push": draws.between(-2, 1), "end": draws.scale(1, 300)}
    numbers |= {"discount": draws.scale(0.01, 5), "deadline": draws.one_of(1e4, draws.scale(0.3, 1))}

    def moments(p):
        def paid(discount):
            end, speed = min(p.end, p.deadline), np.sqrt(p.push**2 + 2 * discount)
            tails = [(-p.x0 * (p.push + s), (s * end - p.x0) / end**0.5) for s in (speed, -speed)]
            return sum(np.exp(exponent + stats.norm.logcdf(z)) for exponent, z in tails)

        return paid(p.discount), paid(2 * p.discount)

    return _trial(
        "time of a stop",
        numbers,
        draws.one_of("x0", "push", "discount"),
        moments,
        lambda t, x, p: p.push,
        lambda t, x, p: 1,
        stop=lambda t, x, p: x[0] <= 0,
        payoff=lambda t, x, p: np.exp(-p.discount * t) * (x[0] <= 0) * (t <= p.deadline),
    )


def heavy_tails(draws):
    """A call on a geometric Brownian motion of high variance, which may also jump by lognormal marks."""
    numbers = {"x0": draws.scale(1, 100), "end": draws.scale(0.5, 10), "rate": draws.one_of(0, draws.scale(0.05, 3))}
    numbers |= {"sigma": draws.scale(0.3, 1.5) / numbers["end"] ** 0.5, "strike": numbers["x0"] * draws.scale(0.5, 4)}
    numbers["mark"] = draws.scale(0.2, 0.8) / max(numbers["rate"] * numbers["end"], 1) ** 0.5

    def moments(p):
        jumps = np.arange(150)
        variance = p.sigma**2 * p.end + jumps * p.mark**2
        centre = np.log(p.x0) - p.sigma**2 * p.end / 2
        beyond = [
            np.exp(k * centre + k * k * variance / 2)
            * stats.norm.cdf((centre + k * variance - np.log(p.strike)) / np.sqrt(variance))
            @ stats.poisson.pmf(jumps, p.rate * p.end)
            for k in range(3)
        ]
        return beyond[1] - p.strike * beyond[0], beyond[2] - 2 * p.strike * beyond[1] + p.strike**2 * beyond[0]

    return _trial(
        "heavy tails",
        numbers,
        draws.one_of("x0", "sigma", "strike", *["rate", "mark"] * (numbers["rate"] > 0)),
        moments,
        lambda t, x, p: 0,
        lambda t, x, p: p.sigma * x,
        jump=(lambda x, p, rng: x * rng.lognormal(0, p.mark)) if numbers["rate"] else None,
        payoff=lambda t, x, p: max(x[0] - p.strike, 0),
    )


def seasons(draws):
    """A linear equation with a periodic force, which may have the size 0, and a ramp or a staircase as its payoff."""
    numbers = {"x0": draws.between(-1, 1), "pull": draws.scale(0.02, 2), "force": draws.one_of(0, draws.between(-3, 3))}
    numbers |= {"period": draws.one_of(1, 0.25), "end": draws.one_of(1, 4, 16, 64), "width": draws.scale(1e-4, 3)}
    is_staircase = draws.one_of(False, True)
    numbers["width"] = max(numbers["width"], 0.05 * is_staircase)

    def moments(p):
        turn, fade = 2 * np.pi / p.period, np.exp(-p.pull * p.end)
        mean = p.x0 * fade + p.force * ((np.exp(1j * turn * p.end) - fade) / (p.pull + 1j * turn)).real
        law = stats.norm(mean, np.sqrt((1 - fade**2) / (2 * p.pull)))
        if is_staircase:
            stairs = np.arange(-2000, 2000)
            chances = np.diff(law.cdf(np.r_[stairs, 2000] * p.width))
            return chances @ (stairs * p.width), chances @ (stairs * p.width) ** 2
        heights = (np.arange(2000) + 0.5) / 2000
        return law.sf(heights * p.width).mean(), (2 * heights * law.sf(heights * p.width)).mean()

    return _trial(
        "seasons and a staircase" if is_staircase else "seasons and a ramp",
        numbers,
        draws.one_of("x0", "force", "force", "pull"),
        moments,
        lambda t, x, p: p.force * np.cos(2 * np.pi * t / p.period) - p.pull * x,
        lambda t, x, p: 1,
        payoff=lambda t, x, p: np.floor(x[0] / p.width) * p.width if is_staircase else np.clip(x[0] / p.width, 0, 1),
    )
