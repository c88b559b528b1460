"""The map G, and the scheme built on it."""

import re

import numpy as np
import pytest
from reference import assert_mean, brownian, l2, slope, start_of
from scipy import optimize

import emsde
from emsde import Euler, Hyperplane, Milstein, Model, Transform, Transformed

pytestmark = pytest.mark.usefixtures("reseeded")
RANDOM = np.random.default_rng(0)


def curved_drift(t, x):
    return [-1 - 0.3 * np.cos(x[1]), 0.5] if 2 * x[0] - np.sin(x[1]) > 0 else [0.8, -np.tanh(x[0])]


def curved_noise(t, x):
    return [[1 + 0.2 * np.sin(x[1]), 0.1], [0.3, 0.6]]


STARTS = {
    **{name: start_of(name) for name in ("step_function", "unit_circle", "dividends")},
    "graph": (Model(curved_drift, curved_noise, dim=2), [0.1, 0.3], 1),
    "bowl": (
        Model(
            lambda t, x: [0.5, -1, np.tanh(x[0]) / 9] if x[1] > (x[0] ** 2 + x[0] * x[2]) / 4 else [0, 1, 0], 1, dim=3
        ),
        [0, 0.1, 0],
        1,
    ),
    "sign": (Model(lambda t, x: -2 * np.sign(x - 0.3), lambda t, x: 1 + x**2 / 4), [0.3], 1),
    "band": (Model(lambda t, x: 1 if abs(x[0]) < 0.1 else -x, 1), [0.0], 1),
    "rings": (Model(lambda t, x: [1, 0] if 1 < x @ x < 2 else -x / 2, 1, dim=2), [1.0, 0.5], 1),
}
each_model = pytest.mark.parametrize("name", STARTS)


def around(name, count=60):
    """G, points on the surfaces, their normals, and points in and around the tubes."""
    model, x0, _ = STARTS[name]
    g, points = Transform(model), x0 + 0.15 * RANDOM.standard_normal((count, model.dim))
    feet = np.vstack([surface.project(points) for surface in model.surfaces])
    normals = np.vstack([surface.normal(points) for surface in model.surfaces])
    return g, feet, normals, feet + normals * g.c * RANDOM.uniform(-1.1, 1.1, (len(feet), 1))


def test_g_against_its_formula():
    g, x = Transform(STARTS["unit_circle"][0], c=0.2), 1.1 * RANDOM.standard_normal((500, 2))
    radius = np.linalg.norm(x, axis=1, keepdims=True)
    alpha = (x / radius * [-1, 1] - 1) / 2
    np.testing.assert_allclose(g.alpha(x), alpha, atol=1e-14)
    np.testing.assert_allclose(
        g(x), x + (radius - 1) * abs(radius - 1) * np.maximum(1 - ((radius - 1) / 0.2) ** 2, 0) ** 4 * alpha, atol=1e-14
    )
    assert (g([0.3, 1]).shape, g.jacobian([0.3, 1]).shape, g.diffusion(x).shape) == ((2,), (2, 2), (500, 2, 2))


@each_model
def test_the_inverse_undoes_g(name):
    g, _, _, x = around(name)
    assert np.abs(g(x) - x).max() > 1e-5
    np.testing.assert_allclose(g.inverse(g(x)), x, atol=1e-12, rtol=0)


def test_the_inverse_at_the_largest_safe_width():
    model = Model(lambda t, x: 3 * np.sign(x), 1)
    with pytest.raises(ValueError, match="too large") as refusal:
        Transform(model, c=2)
    largest = float(re.search(r"largest safe value is ([\d.]+)", str(refusal.value))[1])
    assert largest == pytest.approx(1 / (3 * 0.2876), rel=1e-3)
    g, x = Transform(model, c=largest), np.linspace(-1.3, 1.3, 2001)[:, None]
    np.testing.assert_allclose(g(g.inverse(x)), x, atol=1e-12)
    assert Transform(model).c == pytest.approx(1 / 18)


@pytest.mark.parametrize(("name", "c"), [("band", 0.11), ("unit_circle", 1.0), ("rings", 0.21)])
def test_tubes_stay_apart_and_within_the_reach(name, c):
    with pytest.raises(ValueError, match="largest safe value"):
        Transform(STARTS[name][0], c=c)


def test_g_does_not_depend_on_orientation():
    up, down = (
        Transform(Model(lambda t, x: [np.sign(x[0] + x[1] - 1), 0], 1, dim=2, surfaces=[Hyperplane([s, s], s)]))
        for s in (1, -1)
    )
    x = 0.5 + 0.1 * RANDOM.standard_normal((50, 2))
    np.testing.assert_allclose(up.alpha(x), -down.alpha(x))
    np.testing.assert_allclose(up(x), down(x), atol=1e-15)
    np.testing.assert_allclose(up.drift(x), down.drift(x), atol=1e-13)


@each_model
def test_derivatives_against_finite_differences(name):
    model, (g, _, _, x) = STARTS[name][0], around(name)
    x = x[np.min([np.abs(surface.signed_distance(x)) for surface in model.surfaces], axis=0) > 1e-3]
    jacobian = np.stack([(g(x + e) - g(x - e)) / 2e-6 for e in 1e-6 * np.eye(model.dim)], axis=-1)
    np.testing.assert_allclose(g.jacobian(x), jacobian, atol=1e-8)

    def step(dw):
        noise = np.broadcast_to(dw, (len(x), 1, model.noise_dim))
        return emsde.simulate(model, x, 1, steps=1, paths=len(x), increments=noise).final - x

    mu = step(0)
    columns = [step(e) - mu for e in np.eye(model.noise_dim)]
    bend = sum((g(x + 1e-5 * v) - 2 * g(x) + g(x - 1e-5 * v)) / 1e-10 for v in columns)
    np.testing.assert_allclose(g.drift(g(x)), np.einsum("nij,nj->ni", jacobian, mu) + bend / 2, atol=1e-4)
    np.testing.assert_allclose(g.diffusion(g(x)), jacobian @ np.stack(columns, axis=-1), atol=1e-8)


@each_model
def test_the_transformed_drift_is_continuous_across_and_on_the_surface(name):
    g, feet, normals, _ = around(name)
    for offset in (-1e-9, 1e-9):
        np.testing.assert_allclose(g.drift(feet + offset * normals), g.drift(feet), atol=1e-6)


@pytest.mark.parametrize("steps", [1, 7, 512, 20_000])
def test_the_exact_example_is_the_inverse_of_g_at_w(steps):
    def forward(x):
        return x + x * abs(x) * max(1 - 100 * x * x, 0) ** 4

    times = [0.0003, 0.004, 0.37, 1]
    run = emsde.simulate(
        *start_of("exact_transform"), steps=steps, paths=100, seed=1, scheme=Transformed(c=0.1), save_at=times
    )
    inverse = np.vectorize(lambda z: optimize.brentq(lambda x: forward(x) - z, -9, 9, xtol=1e-15))
    np.testing.assert_allclose(run.x, inverse(brownian(steps, 100, save_at=times)), atol=1e-10, rtol=0)


@pytest.mark.parametrize("name", ["unit_circle", "dividends", "graph", "band", "rings"])
def test_it_converges_to_eulers_paths(name):
    def final(scheme, steps):
        return emsde.simulate(*STARTS[name], steps=steps, paths=512, seed=1, scheme=scheme).final

    truth, levels = final(Euler(), 2**16), [2**7, 2**9, 2**11, 2**13]
    errors = [l2(final(Transformed(), steps), truth) for steps in levels]
    assert 0.4 < slope(levels, errors) < 0.85
    assert errors[-1] < 0.025


# On the step function, the few paths that end on the wrong side make most of the error, so its rate is noisy.
@pytest.mark.parametrize(
    ("name", "first", "lowest"),
    [("step_function", 9, 0.285), ("unit_circle", 6, 0.35), ("dividends", 8, 0.35), ("graph", 8, 0.35)],
)
@pytest.mark.filterwarnings("ignore:a few paths")
@pytest.mark.once
def test_its_order_is_about_a_half(name, first, lowest):
    study = emsde.strong_error(
        *STARTS[name],
        steps=2 ** np.arange(first, first + 5),
        paths=1024 if name == "graph" else 4096,
        seed=1,
        scheme=Transformed(),
    )
    assert lowest < study.rate < 0.7


def test_on_the_step_function_it_has_eulers_limit_and_the_closed_form():
    ours, theirs = (
        emsde.simulate(*STARTS["step_function"], steps=2**13, paths=2000, seed=1, scheme=s).final
        for s in (Transformed(), Euler())
    )
    assert np.mean(ours[:, 0] * theirs[:, 0] < 0) < 0.01
    assert np.median(np.abs(ours - theirs)[:, 0]) < 0.01
    assert_mean(np.abs(ours[:, 0]), 3.16659885)


@pytest.mark.parametrize("base", [Euler(), Milstein()])
def test_a_step_is_the_base_scheme_on_z(base):
    model, g = STARTS["sign"][0], Transform(STARTS["sign"][0], c=0.1)
    x, dw, h = np.linspace(0.17, 0.43, 40)[:, None], RANDOM.standard_normal((40, 1)) / 20, 0.002
    z, sigma = g(x), g.diffusion(g(x))[:, 0]
    expected = z + g.drift(z) * h + sigma * dw
    if base == Milstein():
        expected += sigma * (g.diffusion(z + 1e-7) - g.diffusion(z - 1e-7))[:, 0] / 2e-7 * (dw**2 - h) / 2
    run = emsde.simulate(model, x, h, steps=1, paths=40, increments=dw[:, None], scheme=Transformed(base, c=0.1))
    np.testing.assert_allclose(g(run.final), expected, atol=1e-10)


def test_surfaces_move_with_each_paths_parameters():
    model = Model(lambda t, x, b, k: -k * np.sign(x - b), 1, params={"b": 0, "k": 1})
    b, k, options = (
        np.linspace(-1, 1, 100),
        np.linspace(1, 3, 100),
        {"steps": 64, "seed": 1, "paths": 100, "scheme": Transformed(c=0.05)},
    )
    moved = emsde.simulate(model, b, 0.02, params={"b": b, "k": k}, **options).final[:, 0]
    np.testing.assert_allclose(
        moved - b, emsde.simulate(model, 0, 0.02, params={"k": k}, **options).final[:, 0], atol=1e-9
    )


def test_the_width_suits_the_region_that_paths_visit():
    model = Model(lambda t, x: [0.3 * x[0] * (x[0] < x[1]), 0], lambda t, x: 0.2 * np.diag(x), dim=2)
    with pytest.raises(ValueError, match=r"parallel.*near="):
        Transform(model)
    assert Transform(model, near=[[90, 90], [110, 110]]).c > 1
    ours, theirs = (
        emsde.simulate(model, 100, 1, steps=4096, paths=200, seed=1, scheme=s).final for s in (Transformed(), Euler())
    )
    assert np.median(np.abs(ours - theirs)[:, 0]) < 0.1


@pytest.mark.parametrize(("surplus", "end"), [(30, 1), (1, 30)])
def test_the_width_ignores_parts_of_the_surface_that_paths_cannot_reach(surplus, end):
    model, x0, _ = STARTS["dividends"]
    options = {"x0": [surplus, *x0[1:]], "t_span": end, "steps": 4096, "paths": 20, "seed": 1}
    ours, theirs = (
        emsde.simulate(model, scheme=s, **options).final for s in (Transformed(), Transformed(c=Transform(model).c))
    )
    np.testing.assert_array_equal(ours, theirs)


def test_without_a_jump_it_is_the_base_scheme():
    model = Model(lambda t, x: -abs(x) * (t > 0.5), 1)
    runs = [
        emsde.simulate(model, 1, 1, steps=8, paths=5, seed=1, scheme=scheme).final
        for scheme in (Transformed(), Euler())
    ]
    np.testing.assert_array_equal(*runs)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Model(lambda t, x: -np.sign(x), 1, dim=2), "cross or touch"),
        (Model(lambda t, x: [np.sign(x[0] - 0.5) + (x @ x < 1), 0], 1, dim=2), "cross or touch"),
        (Model(lambda t, x: [np.sign(x[0] - 1) + (x @ x < 1), 0], 1, dim=2), "cross or touch"),
        (Model(lambda t, x: [1.0 * (x[0] ** 2 - x[1] ** 2 < 0), 0], 1, dim=2), "no positive reach"),
        (Model(lambda t, x: -np.floor(x), 1), "too many"),
        (Model(lambda t, x: -np.sign(x), 1, surfaces=[Hyperplane([1], 1)]), "unrecognised"),
        (Model(lambda t, x: [-np.sign(x[0]), 0], [[0], [1]], dim=2), "parallel"),
        (Model(lambda t, x: [-np.sign(x[0]), 0], lambda t, x: np.diag([x[1] - 0.3, 1]), dim=2), "parallel"),
        (Model(lambda t, x: -np.sign(x), 0), "parallel"),
        (Model(lambda t, x: -np.sign(x), lambda t, x: 1 + (x > 0)), "diffusion jumps"),
        (Model(0, lambda t, x: 1 + (x > 2)), "diffusion jumps"),
        (Model(lambda t, x: -np.sign(x - t), 1), "surface that moves with time"),
        (Model(lambda t, x: -np.sign(x) * (1 + t), 1), "jump .* moves with time"),
        (Model(lambda t, x: -np.sign(x), lambda t, x: 1 + (t > 0.5)), "moves with time"),
        (Model(lambda t, x: -x / abs(x), 1), r"np\.sign"),
        (Model(lambda t, x: [-np.sign(x[0]) * (1 + min(abs(x[1]), 0.5)), 0], 1, dim=2), "alpha has a kink"),
        (Model(0, lambda t, x: 1 + (x > 0) * (t > 2025)), "diffusion jumps"),
    ],
)
def test_what_the_theory_does_not_cover_is_refused(model, words):
    with pytest.raises(ValueError, match=words):
        emsde.simulate(model, 0.1, 1, steps=8, seed=1, scheme=Transformed())
    assert np.isfinite(emsde.simulate(model, 0.1, 1, steps=8, seed=1).final).all()


def test_time_in_the_continuous_part_is_allowed():
    model = Model(lambda t, x: np.sin(5 * t) - np.sign(x), 1)
    ours, theirs = (
        emsde.simulate(model, 0, 1, steps=8192, paths=100, seed=1, scheme=s).final for s in (Transformed(), Euler())
    )
    assert l2(ours, theirs) < 0.01


def test_an_unbounded_alpha_is_said_and_gives_no_wrong_number():
    model = Model(lambda t, x: [-np.sign(x[0]) * (1 + x[1] ** 2), 0], 1, dim=2)
    with pytest.warns(RuntimeWarning, match="alpha is unbounded"):
        g = Transform(model)
    for method in (g, g.inverse, g.drift):
        with pytest.raises(ValueError, match="too large to invert G"):
            method([0.01, 50])
    with pytest.warns(RuntimeWarning) as warned:
        run = emsde.simulate(
            model, 0, 1, steps=16, paths=3, seed=1, scheme=Transformed(), after_step=lambda t, x: [0, 50]
        )
    assert run.failed.all()
    assert "smaller c" in str(warned[-1].message)


@pytest.mark.parametrize("height", [lambda y: 1e4 + np.sin(y), lambda y: 5 + y**2, lambda y: np.log(1 + y**2)])
@pytest.mark.filterwarnings("ignore:alpha is unbounded")
def test_a_graph_at_any_height(height):
    model = Model(lambda t, x: [-np.sign(x[0] - height(x[1])), 0], 1, dim=2)
    assert not emsde.simulate(
        model, [height(0), 0], 1, steps=256, paths=1000, seed=1, scheme=Transformed()
    ).failed.any()


def test_a_kink_that_both_sides_share_is_no_kink_of_alpha():
    assert Transform(Model(lambda t, x: [abs(x[1]) - np.sign(x[0]), 0], 1, dim=2)).c == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    "level", [lambda x, a: x[0] - a * np.sin(x[1]), lambda x, a: x @ [np.cos(3 * a), np.sin(3 * a)]]
)
def test_a_surface_whose_reading_changes_between_paths(level):
    model, a = Model(lambda t, x, a: [-np.sign(level(x, a)), 0], 1, dim=2, params={"a": 0}), np.linspace(0, 1, 50)
    options = {"x0": 0, "t_span": 0.1, "steps": 16, "seed": 1, "scheme": Transformed(c=0.1)}
    together = emsde.simulate(model, paths=50, params={"a": a}, **options).final
    for path in (0, 7, 45):
        alone = emsde.simulate(model, first_path=path, params={"a": a[path]}, **options).final
        np.testing.assert_allclose(together[path], alone[0], atol=1e-9)


def test_sides_that_swap_between_paths_are_refused():
    model = Model(lambda t, x, k: -1 if k * x > 0 else 1, 1, params={"k": 1})
    with pytest.raises(ValueError, match="run each value on its own"):
        emsde.simulate(model, 0, 1, steps=4, paths=2, params={"k": [-1, 1]}, scheme=Transformed())
