"""Noise that jumps across a surface, in Ito's, Stratonovich's and the flux reading."""

import numpy as np
import pytest
from scipy.special import iv, kv
from scipy.stats import norm

from emsde import Adaptive, Bridged, Euler, Event, Milstein, Model, SemiImplicit, Tamed, expectation, simulate

pytestmark = pytest.mark.once

# The slope of a mean, times the noise to this power, is continuous across the surface.
POWERS = {"ito": 0, "stratonovich": 1, "flux": 2}
readings = pytest.mark.parametrize("calculus", POWERS)


def layers(t, x):
    return np.where(x[0] < 0, 1.0, 3.0)


def upward(calculus, below=1, above=3):
    return 1 / (1 + (below / above) ** (POWERS[calculus] - 1))


def mean(model, x0, end, steps, paths=2**15, **options):
    return expectation(
        model, x0, end, steps=steps, paths=paths, scheme=Bridged(), noise="sobol", seed=1, **options
    ).mean


def is_above(t, x):
    return x[0] > 0


@readings
@pytest.mark.parametrize("steps", [1, 5])
def test_the_step_is_exact_with_no_drift(calculus, steps):
    chance = upward(calculus)
    found = mean(Model(0, layers, calculus=calculus), 0, 1, steps, payoff=lambda t, x: [x[0] > 0, x[0] ** 2 / 9])
    np.testing.assert_allclose(found, [chance, chance + (1 - chance) / 9], atol=5e-3)


@readings
def test_a_tolerance_is_met(calculus):
    estimate = expectation(Model(0, layers, calculus=calculus), 0, 1, payoff=is_above, tol=5e-3, seed=1)
    assert estimate.converged
    assert estimate.mean == pytest.approx(upward(calculus), abs=0.012)


def test_euler_takes_the_surface_term_and_keeps_its_own_steps_for_ito():
    run = {"steps": 16, "paths": 20_000, "seed": 1}
    final = simulate(Model(0, layers, calculus="stratonovich"), 0, 1, **run).final
    assert (final > 0).mean() == pytest.approx(0.5, abs=0.012)
    increments = np.array([[[0.5], [-1.0], [0.25]]])
    assert (
        simulate(Model(0, layers), 0, 1, steps=3, increments=increments, scheme=Euler()).final[0, 0] == 1.5 - 3 + 0.25
    )


@readings
def test_the_order_with_a_drift_that_jumps_too(calculus):
    """The values of E tanh X come from finite differences on the backward equation."""
    exact = {"ito": -0.01019, "stratonovich": 0.25415, "flux": 0.49171}[calculus]
    model = Model(lambda t, x: np.where(x < 0, 1.0, -2.0), layers, calculus=calculus)
    coarse, fine = (mean(model, 0.3, 1, steps, 2**16, payoff=lambda t, x: np.tanh(x[0])) - exact for steps in (4, 32))
    assert abs(fine) < 6e-3
    assert abs(coarse / fine) > 8**0.9


@readings
def test_the_limit_on_a_disc(calculus):
    """The discounted time in the unit disc, from its centre, is made of Bessel functions."""
    inner, outer, discount = 1.0, 2.0, 2.0
    a, b = np.sqrt(2 * discount) / inner, np.sqrt(2 * discount) / outer
    ratio = (inner / outer) ** POWERS[calculus] * a * iv(1, a) * kv(0, b) / (b * kv(1, b))
    model = Model(0, lambda t, x: np.where(x @ x < 1, inner, outer), dim=2, calculus=calculus)
    found = mean(model, 0, 4, 128, 2**13, running=lambda t, x: discount * np.exp(-discount * t) * (x @ x < 1))
    assert found == pytest.approx(1 - 1 / (iv(0, a) + ratio), abs=8e-3)


def test_layers_between_walls_stay_well_mixed():
    model = Model(0, lambda t, x: np.select([x < 1, x < 2], [1.0, 0.3], 2.0), calculus="flux")
    starts = np.linspace(0, 3, 30_002)[1:-1, None]
    walls = lambda t, x: (x[0] <= 0) | (x[0] >= 3)  # noqa: E731
    final = simulate(model, starts, 1, steps=128, paths=len(starts), reflect=walls, seed=1).final
    np.testing.assert_allclose(np.histogram(final, 6, (0, 3))[0] / len(starts), 1 / 6, atol=7e-3)


def test_flux_keeps_a_uniform_density_under_smooth_noise_in_a_full_matrix():
    model = Model(0, lambda t, x: [[2 + np.sin(x[0]), np.cos(x[1])], [np.sin(x[1]), 1.5]], dim=2, calculus="flux")
    starts = np.random.default_rng(0).uniform(0, 2 * np.pi, (40_000, 2))
    final = simulate(model, starts, 1, steps=32, paths=len(starts), scheme=Bridged(), seed=1).final
    np.testing.assert_allclose([np.sin(final).mean(axis=0), np.cos(final).mean(axis=0)], 0, atol=0.014)


@readings
def test_stops_on_both_sides(calculus):
    """The scale function is linear on each side."""
    model, stop = Model(0, layers, calculus=calculus), lambda t, x: abs(x[0]) >= 1
    found = mean(model, 0, 4, 512, 2**13, payoff=is_above, stop=stop)
    assert found == pytest.approx(1 / (1 + 3.0 ** -POWERS[calculus]), abs=0.015)


def test_events_cut_the_step():
    model, counting = Model(0, layers, calculus="flux"), Event(lambda t, x: x, rate=5)
    assert mean(model, 0, 1, 4, payoff=is_above, events={"count": counting}) == pytest.approx(0.75, abs=8e-3)


def test_ranks():
    """The gap of two particles is Brownian motion, and the leader's noise alone moves the greater of them."""
    model = Model(0, lambda t, x: np.diag(np.where(x >= x.max(), 2.0, 1.0)), dim=2)
    found = mean(model, 0, 1, 32, payoff=lambda t, x: [x.max(), x.sum(), x @ x / 5])
    np.testing.assert_allclose(found, [np.sqrt(5 / 2 / np.pi), 0, 1], atol=0.012)


def test_ito_gains_no_drift_along_the_surface_from_a_correlation_that_jumps():
    model = Model(0, lambda t, x: [[1, 0], [np.where(x[0] < 0, -1.0, 2.0), 0.5]], dim=2)
    np.testing.assert_allclose(mean(model, 0, 1, 8, payoff=lambda t, x: x), 0, atol=0.012)


def test_a_side_with_no_noise_holds_paths_for_ito_and_repels_them_for_flux():
    def half(t, x):
        return np.where(x < 0, 0.0, 1.0)

    assert mean(Model(0, half), 1, 1, 4, payoff=is_above) == pytest.approx(0.682689, abs=6e-3)
    repelled = mean(Model(0, half, calculus="flux"), 0.01, 1, 4, payoff=lambda t, x: x[0])
    assert repelled == pytest.approx(np.sqrt(2 / np.pi), abs=6e-3)
    with pytest.raises(ValueError, match="one side has no noise"):
        simulate(Model(0, half, calculus="stratonovich"), 1, 1, steps=4)


@readings
def test_noise_that_changes_only_along_the_surface(calculus):
    model = Model(0, lambda t, x: np.diag([1, layers(t, x)]), dim=2, calculus=calculus)
    found = mean(model, 0, 1, 128, 2**14, payoff=lambda t, x: [x[0] > 0, x[1] ** 2 / 5])
    np.testing.assert_allclose(found, [0.5, 1], atol=0.025)


@readings
def test_noise_that_changes_with_a_regime(calculus):
    model = Model(0, lambda t, x: np.diag([0, layers(t, x)]), dim=2, calculus=calculus)
    switch = Event(lambda t, x: [1, x[1]], at=0.5)
    assert mean(model, [-1, 0], 1, 4, payoff=lambda t, x: x[1] ** 2, events={"switch": switch}) == pytest.approx(
        5, abs=0.1
    )


@readings
def test_slopes_in_both_sizes_and_in_the_place(calculus):
    def exact(below, above, place):
        """E X from 0, below the surface. It is (p above - (1 - p) below) E|Y| + place, plus what never reaches it."""
        a, p = place / below, upward(calculus, below, above)
        reaching = 2 * (np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi) - a * norm.sf(a))
        return (p * above - (1 - p) * below) * reaching

    params = {"below": 1.0, "above": 3.0, "place": 0.4}
    model = Model(
        0, lambda t, x, below, above, place: np.where(x < place, below, above), params=params, calculus=calculus
    )
    settings = {"steps": 4, "paths": 2**15, "scheme": Bridged(), "noise": "sobol", "seed": 1}
    gradient = expectation(model, 0, 1, payoff=lambda t, x: x[0], wrt=list(params), **settings).gradient
    for name, value in params.items():
        slope = (exact(**params | {name: value + 1e-5}) - exact(**params | {name: value - 1e-5})) / 2e-5
        assert gradient[name] == pytest.approx(slope, abs=0.015)


@pytest.mark.parametrize("scheme", [Milstein(), SemiImplicit(), Tamed(), Adaptive()])
def test_other_schemes_take_the_surface_term_or_refuse(scheme):
    try:
        final = simulate(Model(0, layers, calculus="flux"), 0, 1, steps=8, paths=8000, scheme=scheme, seed=1).final
    except ValueError as error:
        assert "adds a term on its surface" in str(error)
    else:
        assert (final > 0).mean() == pytest.approx(0.75, abs=0.02)


@readings
@pytest.mark.parametrize("width", [1e-3, 1e-7])
def test_a_thin_ramp_does_not_converge_on_steps_that_miss_it(calculus, width):
    model = Model(0, lambda t, x: 2 + np.tanh(x / width), calculus=calculus)
    with pytest.warns(RuntimeWarning):
        estimate = expectation(model, -0.1, 1, payoff=is_above, tol=0.03, max_cost=3e6, seed=1)
    assert not estimate.converged


def test_a_thin_layer_needs_steps_that_resolve_it():
    model = Model(0, lambda t, x: np.select([x < 0, x < 1e-3], [1.0, 2.0], 3.0), calculus="flux")
    with pytest.warns(RuntimeWarning, match="narrow opening or layer"):
        assert not expectation(model, -0.1, 1, payoff=is_above, tol=0.03, max_cost=1e6, seed=1).converged


@readings
def test_sides_that_happen_to_be_equal_still_have_a_slope(calculus):
    model = Model(0, lambda t, x, above: np.where(x < 0, 1, above), params={"above": 1}, calculus=calculus)
    settings = {"steps": 2, "paths": 2**14, "scheme": Bridged(), "noise": "sobol", "seed": 1}
    slope = expectation(model, 0, 1, payoff=lambda t, x: x[0], wrt="above", **settings).gradient["above"]
    assert slope == pytest.approx(POWERS[calculus] / np.sqrt(2 * np.pi), abs=0.01)


@pytest.mark.parametrize("diffusion", [layers, lambda t, x: np.select([x <= 0, x < 20], [1.0, 3.0], 2.0)])
def test_the_far_side_of_a_barrier_plays_no_part(diffusion):
    model = Model(0, diffusion, calculus="flux")
    stopped = mean(model, -1, 1, 4, payoff=lambda t, x: t < 1, stop=lambda t, x: x[0] >= 0)
    assert stopped == pytest.approx(2 * norm.sf(1), abs=5e-3)
    reflected = mean(model, 0, 1, 4, payoff=lambda t, x: x[0], reflect=lambda t, x: x[0] < 0)
    assert reflected == pytest.approx(3 * np.sqrt(2 / np.pi), abs=0.02)


@pytest.mark.parametrize(
    "stair",
    [
        lambda x: 1 + np.clip(np.floor(x), -1, 0),
        lambda x: np.floor(np.clip(x + 1, 0, 1)),
        lambda x: np.ceil(np.clip(x, 0, 1)),
        lambda x: np.round(np.clip(x + 0.5, 0, 1)),
        lambda x: np.floor(np.minimum(abs(x + 20) / 20, 1)),
        lambda x: 2 * np.clip(x + 0.5, 0, 0.5) >= 1,
    ],
)
@pytest.mark.parametrize("x0", [-0.5, 0.5])
def test_a_single_stair_is_an_interface_however_it_is_written(stair, x0):
    plain, written = (Model(0, f, calculus="flux") for f in (layers, lambda t, x: 1 + 2 * stair(x)))
    runs = [simulate(model, x0, 1, steps=2, paths=100, seed=1, scheme=Bridged()).final for model in (plain, written)]
    np.testing.assert_allclose(*runs, atol=1e-6)
