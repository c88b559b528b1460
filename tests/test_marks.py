"""An event's `rng`, against NumPy's `Generator`."""

import math

import numpy as np
import pytest
from scipy import stats

from emsde import Event, Model, simulate

pytestmark = pytest.mark.once
PATHS, CLAIMS = 2**13, np.random.default_rng(0).gamma(2, size=3000)


def doubled(rng):
    pair = rng.normal(size=2)
    pair *= 2
    pair[0] += rng.exponential()
    return pair.sum()


# Each gets the generator and the number 2, as a constant, a parameter or the state.
DRAWS = {
    "normal": lambda rng, c: rng.normal(1, c),
    "a sum of normals": lambda rng, c: rng.standard_normal(4).sum() - c * rng.normal(),
    "lognormal": lambda rng, c: rng.lognormal(0.5, c),
    "exponential": lambda rng, c: rng.exponential(scale=c),
    "uniform": lambda rng, c: rng.uniform(-1, c),
    "a branch": lambda rng, c: rng.gamma(c) if rng.random() < 0.3 else -rng.poisson(c),
    "integers": lambda rng, c: rng.integers(-c, 3) + 10 * rng.integers(c, endpoint=True),
    "gamma": lambda rng, c: rng.gamma(c + 0.5, 3) - rng.gamma(1, size=2).sum(),
    "gamma of a small shape": lambda rng, c: rng.gamma(c / 50),
    "beta": lambda rng, c: rng.beta(c, 0.4),
    "pareto": lambda rng, c: rng.pareto(c),
    "weibull": lambda rng, c: rng.weibull(c / 3),
    "standard_t": lambda rng, c: rng.standard_t(c - 0.5),
    "poisson": lambda rng, c: rng.poisson(c / 10),
    "poisson of a large mean": lambda rng, c: rng.poisson(500 * c),
    "poisson of a huge mean": lambda rng, c: rng.poisson(1e12 * c),
    "a mixed poisson": lambda rng, c: rng.poisson(rng.gamma(c, 40)),
    "binomial": lambda rng, c: rng.binomial(7, 1.5 / c),
    "binomial of many trials": lambda rng, c: rng.binomial(3000, 0.9 / c) - rng.binomial(10**7, 0.1 / c) / 30,
    "the edges of domains": lambda rng, c: (
        rng.gamma(c - 2) + rng.weibull(c - 2) + rng.poisson(c - 2) + rng.binomial(3, c / 2) + rng.normal(0, c - 2)
    ),
    "choice": lambda rng, c: rng.choice([-1, c, 5]) + rng.choice(3, p=[0.5 / c, 0.5, 0.25]) / 4,
    "choice from data": lambda rng, c: c * rng.choice(CLAIMS) + rng.choice(CLAIMS, p=CLAIMS / CLAIMS.sum()),
    "choice of rows": lambda rng, c: rng.choice([[1, 2], [3, 5]], size=2).sum() + c,
    "choice without replacing": lambda rng, c: rng.choice(4, 2, False, [0.1, 0.4 / c, 0.3, 0.4]) @ [1, 4],
    "an index": lambda rng, c: CLAIMS[rng.integers(len(CLAIMS))] * c,
    "math": lambda rng, c: math.exp(rng.normal()) + math.floor(c * rng.random()) + max(rng.normal(), 0),
    "arithmetic in place": lambda rng, c: doubled(rng) + c,
}
REFUSED = {
    "normal": lambda rng, c: rng.normal(0, -c),
    "lognormal": lambda rng, c: rng.lognormal(0, -c),
    "exponential": lambda rng, c: rng.exponential(-c),
    "uniform": lambda rng, c: rng.uniform(c, 1),
    "integers": lambda rng, c: rng.integers(c, 2),
    "gamma": lambda rng, c: rng.gamma(-c),
    "beta": lambda rng, c: rng.beta(1, c - 2),
    "pareto": lambda rng, c: rng.pareto(c - 2),
    "weibull": lambda rng, c: rng.weibull(-c),
    "standard_t": lambda rng, c: rng.standard_t(c - 2),
    "poisson": lambda rng, c: rng.poisson(-c),
    "binomial": lambda rng, c: rng.binomial(3, c),
    "chances that sum to 3": lambda rng, c: rng.choice(2, p=[1, c]),
    "a negative chance": lambda rng, c: rng.choice(2, p=[1 - c, c]),
    "too few options": lambda rng, c: rng.choice(2, 2, False, [1, c - 2]).sum(),
}


def after_firing(draw, source, times=(1,), paths=PATHS):
    """The first coordinate takes each draw, and the second holds the number 2."""
    maps = {
        "a constant": lambda t, x, rng, c: [draw(rng, 2), x[1]],
        "a parameter": lambda t, x, rng, c: [draw(rng, c), x[1]],
        "the state": lambda t, x, rng, c: [draw(rng, x[1]), x[1]],
    }
    options = {"steps": 1, "paths": paths, "seed": 1, "save_at": times, "params": {"c": 2.0}}
    return simulate(Model(0, 0, dim=2), [0, 2], 2, events={"draw": Event(maps[source], at=times)}, **options)


@pytest.mark.parametrize("source", ["a constant", "the state"])
@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_has_numpys_law(name, source):
    first, second = after_firing(DRAWS[name], source, times=(1, 2)).x[:, :, 0].T
    generator = np.random.default_rng(1)
    theirs = [DRAWS[name](generator, 2) for _ in range(PATHS)]
    assert stats.ks_2samp(second, theirs).pvalue > 1e-3
    assert np.ptp(theirs) == 0 or stats.spearmanr(first, second).pvalue > 1e-3


@pytest.mark.parametrize(("draw", "law"), [("poisson", stats.poisson(0.2)), ("binomial", stats.binom(7, 0.75))])
def test_the_chances_of_a_count(draw, law):
    counts = np.bincount(after_firing(DRAWS[draw], "a parameter", paths=2**18).final[:, 0].astype(int))
    expected = 2**18 * law.pmf(np.arange(len(counts)))
    assert (np.abs(counts - expected) < 4 * np.sqrt(expected) + 1).all()


@pytest.mark.parametrize("name", REFUSED)
def test_what_numpy_refuses_is_refused(name):
    with pytest.raises(ValueError):
        REFUSED[name](np.random.default_rng(1), 2)
    for source, words in ("a constant", "in rng, "), ("a parameter", "with these parameters, .* rule of rng"):
        with pytest.raises(ValueError, match=words):
            after_firing(REFUSED[name], source, paths=2)
    with pytest.warns(RuntimeWarning, match="the map of the event 'draw' breaks a rule of rng"):
        assert after_firing(REFUSED[name], "the state", paths=2).failed.all()


def test_a_rule_binds_only_in_the_branch_that_draws():
    run = after_firing(lambda rng, c: rng.exponential(-c) if c < 0 else rng.poisson(c), "the state")
    assert not run.failed.any() and run.final[:, 0].mean() == pytest.approx(2, abs=0.07)
