"""Milstein and Adaptive: their orders, and their limits."""

import numpy as np
import pytest
from reference import assert_mean, brownian, geometric, l2, start_of

import emsde
from emsde import Adaptive, Euler, Milstein, Model, Transformed, simulate, strong_error

CIRCLE = start_of("unit_circle")


def final(start, scheme, steps, paths=1000, **options):
    return simulate(*start, steps=steps, paths=paths, seed=1, scheme=scheme, **options).final


def test_milstein_has_order_one_on_geometric_brownian_motion():
    model, exact = geometric()
    study = strong_error(model, 1, 1, steps=[32, 128, 512], paths=4000, seed=1, scheme=Milstein(), reference=exact)
    assert study.rate == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("is_diagonal", [False, True])
def test_milstein_with_several_commuting_noises(is_diagonal):
    loads = np.diag([0.5, 0.7]) if is_diagonal else np.array([[0.5, 0, 0.3], [-0.2, 0, 0.6]])
    model = Model(0, lambda t, x: x[:, None] * loads, dim=2)
    options = {"reference": lambda t, w: np.exp(loads @ w - (loads**2).sum(axis=1) * t / 2), "scheme": Milstein()}
    assert strong_error(model, 1, 1, steps=[32, 128, 512], paths=4000, seed=1, **options).rate == pytest.approx(
        1, abs=0.04
    )


@pytest.mark.parametrize(
    ("start", "scheme"),
    [(CIRCLE, Milstein()), ((Model(lambda t, x: -3 * np.sign(x), 1), 0, 1), Transformed(Milstein()))],
)
def test_order_three_quarters_across_a_jump(start, scheme):
    study = strong_error(*start, steps=2 ** np.arange(10, 15), paths=2048, seed=1, scheme=scheme)
    assert abs(study.rate - 0.75) < 0.12


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda t, x: [[1, 0], [0, x[0]]],
        lambda t, x: np.diag([np.sqrt(abs(x[1])), 0.3 * np.sqrt(abs(x[1]))]),
        lambda t, x: 1 + x @ x,
        lambda t, x: np.diag([1 + max(0, 1 - (x[1] - 100) ** 2), 1]),
    ],
)
@pytest.mark.parametrize("scheme", [Milstein(), Transformed(Milstein()), Adaptive(Milstein())], ids=repr)
def test_noise_that_does_not_commute_is_refused(diffusion, scheme):
    with pytest.raises(ValueError, match=r"columns 0 and 1 .* do not commute.*Euler"):
        simulate(Model(0, diffusion, dim=2), 1, 1, steps=4, scheme=scheme)


@pytest.mark.parametrize("name", ["unit_circle", "dividends"])
@pytest.mark.parametrize(
    "scheme",
    [Milstein(), Transformed(Milstein()), Adaptive(), Adaptive(Milstein()), Adaptive(Transformed(), 2)],
    ids=repr,
)
def test_every_scheme_has_eulers_limit(name, scheme):
    truth = final(start_of(name), Euler(), 2**15, 256)
    coarse, fine = (l2(final(start_of(name), scheme, steps, 256), truth) for steps in (32, 4096))
    assert fine < min(coarse / 4, 0.02)


@pytest.mark.parametrize("scheme", [Transformed(Milstein()), Adaptive(depth=4)], ids=repr)
def test_closed_forms(scheme):
    x = final((Model(lambda t, x: -np.sign(x), 1), 0, 1), scheme, 256, 2**13)
    assert_mean(np.hstack([np.abs(x), x**2]), [0.42466022, 0.33336906], bias=0.002)
    x = final(start_of("step_function"), scheme, 1024, 2**13)[:, :1]
    assert_mean(np.hstack([np.abs(x), x**2]), [3.16659885, 10.94451838], bias=0.002)


@pytest.mark.parametrize("base", [Euler(), Milstein()])
def test_adaptive_with_nothing_to_do_is_its_base(base):
    np.testing.assert_array_equal(final(CIRCLE, Adaptive(base, 0), 24), final(CIRCLE, base, 24))
    kinked = Model(lambda t, x: -max(x, 0) + (t > 0.5), lambda t, x: np.cos(x)), 0, 1
    with pytest.warns(RuntimeWarning, match="found no discontinuity"):
        np.testing.assert_array_equal(final(kinked, Adaptive(base), 24), final(kinked, base, 24))


def test_adaptive_refines_where_the_diffusion_jumps():
    # Oscillating Brownian motion is above 0 with chance 1 / 4.
    x = final((Model(0, lambda t, x: 1 + 2 * (x > 0)), 0, 1), Adaptive(depth=10), 8, 8000)
    assert_mean(x > 0, 0.25, bias=0.005)


def test_adaptive_retires_a_failed_path_at_once():
    model = Model(lambda t, x: -np.sign(x) + np.sqrt(x + 0.3), 1)
    with pytest.warns(RuntimeWarning, match="paths .*NaN or infinite"):
        run = simulate(model, 0, 1, steps=16, paths=40, seed=1, scheme=Adaptive(depth=10), save_at=[0.01, 0.99])
    assert 0 < run.failed.sum() < 40 and run.steps_taken.max() < 16 * 2**10 / 2 and not run.stopped.any()
    assert np.isfinite(run.x[:, 0]).all() and np.isnan(run.x[run.failed, 1]).mean() > 0.9


@pytest.mark.parametrize("steps", [1, 5, 12])
def test_adaptive_against_a_recursive_version(steps):
    depth, times = 6, [0.3, 1]
    w = brownian(steps << depth, 20)[:, :, 0]

    def advance(x, path, first, size):
        h = size / (steps << depth)
        if size > 1 and h * (9 + 2 * 3 * abs(x)) >= x * x:
            middle, count = advance(x, path, first, size // 2)
            end, more = advance(middle, path, first + size // 2, size // 2)
            return end, count + more
        return x + (3 if x >= 0 else -3) * h + w[path, first + size] - w[path, first], 1

    model = Model(lambda t, x: [3 if x[0] >= 0 else -3, 0], [[1], [1]], dim=2)
    run = simulate(model, [0.05, 0], 1, steps=steps, paths=20, seed=1, scheme=Adaptive(depth=depth), save_at=times)
    for path in range(20):
        x, taken = 0.05, 0
        for step in range(steps):
            x, count = advance(x, path, step << depth, 1 << depth)
            taken += count
        assert (run.final[path, 0], run.steps_taken[path]) == (pytest.approx(x, abs=1e-12), taken)
    np.testing.assert_allclose(run.x[:, :, 1:], brownian(steps, 20, save_at=times), atol=1e-12)


def test_adaptive_is_as_good_as_its_finest_step_for_far_fewer():
    start = start_of("step_function")
    run = simulate(*start, steps=16, paths=2000, seed=1, scheme=Adaptive(depth=9))
    assert np.mean(np.abs(run.final - final(start, Euler(), 2**13, 2000)).max(axis=1) > 1e-9) < 0.02
    assert run.steps_taken.mean() < 2**13 / 15


@pytest.mark.parametrize(
    ("drift", "x0"),
    [
        (lambda t, x: [2, 0, 1] if x[0] ** 2 + 4 * x[1] ** 2 + x[2] ** 2 > 1 else [-1, 0, 0], 0),
        (lambda t, x: 2 * np.sign(x), 0.2),
        (lambda t, x: 3 * (x == x.min()), [0, 0.3, 0.6]),
        (lambda t, x: np.argsort(np.argsort(x)) - 1, [0, 0.3, 0.6]),
        (lambda t, x: [2 * np.sign(x[0] - np.sin(6 * t)), 0, 0], 0),
        (lambda t, x: [2 * np.sign(x[0] ** 3), 0, 0], 0),
    ],
    ids=["ellipsoid from its centre", "crossing", "Atlas", "ranks", "moving", "flat level"],
)
def test_adaptive_needs_no_geometry(drift, x0):
    start = Model(drift, 1, dim=3), x0, 1
    truth, run = (
        final(start, Euler(), 2**13, 400),
        simulate(*start, steps=64, paths=400, seed=1, scheme=Adaptive(depth=7)),
    )
    ours, plain = (np.abs(x - truth).max(axis=1).mean() for x in (run.final, final(start, Euler(), 64, 400)))
    assert ours < plain / 3
    assert run.steps_taken.mean() < 2**13 / 2


def test_adaptive_sees_a_jump_that_vanishes_at_the_default_parameters():
    model = Model(lambda t, x, k: max(k - 1, 0) * np.sign(x), 1, params={"k": 0})
    assert simulate(model, 0, 1, steps=4, seed=1, params={"k": 2}, scheme=Adaptive()).steps_taken[0] > 20


def test_adaptive_reports_a_failed_path():
    with pytest.warns(RuntimeWarning, match=r"last finite state \(-"):
        run = simulate(
            Model(lambda t, x: -1 - (x > 0.5), lambda t, x: np.sqrt(x)),
            1,
            1,
            steps=8,
            paths=99,
            seed=1,
            scheme=Adaptive(),
        )
    assert 0 < run.failed.sum() < 99


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: simulate(*CIRCLE, steps=1, scheme=Adaptive(), increments=np.zeros((1, 1, 2))),
            "cannot take increments",
        ),
        (lambda: simulate(*CIRCLE, steps=2**30, scheme=Adaptive(depth=30)), "with depth=30 is beyond the limit"),
        (lambda: Adaptive(depth=-1), "depth must be at least 0"),
        (lambda: Adaptive(depth=99), "depth is 99, beyond the limit"),
        (lambda: Adaptive(Adaptive()), "base must be a scheme other than Adaptive"),
        (lambda: Transformed(Adaptive()), r"Adaptive\(Transformed"),
        (lambda: Transformed(c=0), "c must be positive"),
    ],
)
def test_bad_schemes_name_the_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_schemes_are_immutable_values():
    assert isinstance(Adaptive(), emsde.Scheme) and {Transformed(Euler(), 1): 1}[Transformed(c=1.0)]
    with pytest.raises(AttributeError):
        Adaptive().depth = 3
