"""Convergence studies and occupation times."""

import numpy as np
import pytest
from reference import PAPER_EXAMPLES, assert_close, brownian, geometric, l2, start_of

import emsde
from emsde import Adaptive, Euler, Milstein, Model, Transformed, occupation_time, strong_error

pytestmark = pytest.mark.once
CIRCLE = start_of("unit_circle")
PUBLISHED = {
    "step_function": ([1.74, 1.21, 0.763, 0.563], 0.36),
    "unit_circle": ([0.155, 0.0742, 0.0349, 0.0243], 0.53),
    "dividends": ([0.0566, 0.0184, 0.0065, 0.0040], 0.75),
}


@pytest.mark.parametrize("name", PAPER_EXAMPLES)
def test_the_examples_errors(name):
    errors, rate = PUBLISHED[name]
    study = strong_error(*start_of(name), steps=[32, 128, 512, 1024], paths=2**14, seed=1)
    # The reference values have a sampling error of the same size.
    assert_close(study.errors, np.sqrt(2) * study.stderr, errors, largest_stderr=0.06 * np.array(errors))
    np.testing.assert_allclose(study.normalised, study.errors / study.errors[0] / 2)
    study = strong_error(*start_of(name), steps=[64, 128, 256, 512, 1024], paths=2**14, seed=1)
    assert_close(study.rate, np.sqrt(2) * study.rate_stderr, rate, largest_stderr=0.02, bias=0.005)


@pytest.mark.parametrize("norm", ["final", "sup"])
@pytest.mark.parametrize(
    ("scheme", "reference", "other"),
    [
        (Euler(), None, lambda n: (Euler(), n // 2)),
        (Transformed(), None, lambda n: (Transformed(), n // 2)),
        (Adaptive(depth=2), None, lambda n: (Adaptive(depth=2), n // 2)),
        (Euler(), 192, lambda n: (Euler(), 192)),
        (Milstein(), Euler(), lambda n: (Euler(), n)),
        (Transformed(c=0.1), (Transformed(c=0.05), 96), lambda n: (Transformed(c=0.05), 96)),
    ],
)
@pytest.mark.filterwarnings("ignore:a few paths", "ignore:the levels", "ignore:the error curve")
def test_errors_are_distances_between_simulated_paths(norm, scheme, reference, other):
    model = Model(lambda t, x: np.cos(4 * t) - np.sign(x), lambda t, x: 1 + np.sin(x) / 2)
    study = strong_error(
        model, 0.2, (1, 2), steps=[6, 12, 48], paths=200, seed=1, norm=norm, scheme=scheme, reference=reference
    )
    for n, error in zip(study.steps, study.errors, strict=True):
        times = np.linspace(1, 2, n + 1) if norm == "sup" else [2]
        a, b = (
            emsde.simulate(model, 0.2, (1, 2), steps=k, paths=200, seed=1, scheme=s, save_at=times).x
            for s, k in ((scheme, n), other(n))
        )
        assert error == pytest.approx(np.sqrt(np.square(a - b).max(axis=1).mean()), rel=1e-9)


@pytest.mark.parametrize("norm", ["final", "sup"])
def test_geometric_brownian_motion_has_order_a_half(norm):
    model, exact = geometric()
    study = strong_error(model, 1, 1, steps=[64, 128, 320, 1024], paths=8000, seed=1, reference=exact, norm=norm)
    assert abs(study.rate - 0.5) < 0.05
    x = emsde.simulate(model, 1, 1, steps=64, paths=8000, seed=1, save_at="steps")
    distances = np.abs(x.x - exact(x.t[:, None], brownian(64, 8000)))
    assert study.errors[0] == pytest.approx(l2(distances.max(axis=1) if norm == "sup" else distances[:, -1], 0))
    same = strong_error(
        model, 1, 1, steps=[64], paths=8000, seed=1, reference=exact, norm=norm, after_step=lambda t, x: x
    )
    assert same.errors[0] == pytest.approx(study.errors[0])


@pytest.mark.parametrize("norm", ["final", "sup"])
def test_ornstein_uhlenbeck_has_order_one(norm):
    study = strong_error(Model(lambda t, x: -2 * x, 1), 1, 1, steps=[32, 64, 128, 256], paths=2000, seed=1, norm=norm)
    assert study.rate == pytest.approx(1, abs=0.04)


def test_standard_errors_match_the_spread_over_seeds():
    studies = [strong_error(*start_of("dividends"), steps=[8, 16, 32], paths=2000, seed=seed) for seed in range(200)]
    for value, stderr in (("errors", "stderr"), ("rate", "rate_stderr")):
        spread = np.std([getattr(study, value) for study in studies], axis=0, ddof=1)
        stated = np.mean([getattr(study, stderr) for study in studies], axis=0)
        np.testing.assert_allclose(spread / stated, 1, atol=4 / np.sqrt(2 * 200))


def test_it_warns_before_the_asymptotic_range_and_of_few_paths():
    with pytest.warns(RuntimeWarning, match="asymptotic.*rises"):
        study = strong_error(*start_of("step_function"), steps=[2, 4, 8, 16, 32], paths=2000, seed=1)
    assert "caution" in str(study)
    with pytest.warns(RuntimeWarning, match="a few paths"):
        strong_error(*start_of("step_function"), steps=[2048], paths=500, seed=1)


def test_an_exact_scheme_has_no_rate_and_no_warning():
    study = strong_error(Model(1, 0), 0, 1, steps=[2, 4], paths=10)
    assert study.errors.tolist() == [0, 0] and np.isnan(study.rate)


@pytest.mark.parametrize("norm", ["final", "sup"])
def test_a_failed_path_is_an_error(norm):
    with pytest.raises(emsde.PathError, match=r"bias.*last finite state \(-"):
        strong_error(Model(-1, lambda t, x: np.sqrt(x)), 1, 1, steps=[8, 16], paths=100, seed=1, norm=norm)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"steps": [4, 9]}, "9 is odd"),
        ({"steps": [8, 4]}, "list of increasing step counts"),
        ({"steps": []}, "list of increasing step counts"),
        ({"reference": 100}, "power of two"),
        ({"reference": 8}, "has 8 steps.*finer"),
        ({"reference": lambda t, w: w[0]}, "reference has shape"),
        ({"norm": "max"}, 'norm must be "final" or "sup"'),
        ({"paths": 1}, "paths must be at least 2"),
    ],
)
def test_bad_studies_name_the_cause(change, words):
    with pytest.raises(ValueError, match=words):
        strong_error(*CIRCLE, **{"steps": [4, 8], "paths": 10} | change)


def test_a_flat_error_curve_gets_a_caution():
    with pytest.warns(RuntimeWarning, match="error curve.*flat"):
        assert strong_error(*CIRCLE, steps=[8, 16, 32, 64], paths=8000, seed=1, scheme=Adaptive()).cautions


def test_tables_and_plots(ax):
    study = strong_error(*CIRCLE, steps=[16, 32, 64], paths=2000, seed=1, scheme=Adaptive(depth=1))
    assert f"{study.errors[1]:.4g}" in str(study) and f"<td>{study.errors[1]:.4g}</td>" in study._repr_html_()
    np.testing.assert_allclose(
        study.plot(ax).lines[0].get_xydata(), np.column_stack([[-4, -5, -6], np.log2(study.errors)])
    )
    assert len(study.plot(ax).get_legend().texts) == 4  # two studies, and one pair of guides
    ax.clear()
    np.testing.assert_allclose(study.plot(ax, against="steps_taken").lines[0].get_xdata(), np.log2(study.steps_taken))
    assert (study.steps_taken > study.steps).all()


def test_occupation_time_of_brownian_motion(ax):
    model = Model(0, 1, surfaces=[emsde.Hyperplane([1], 0)])
    time = occupation_time(model, 0, 1, eps=[0.1, 50], steps=2048, paths=2**14, seed=1)
    assert_close(time.mean[0], time.stderr[0], 0.149843, largest_stderr=1e-3)
    assert time.mean[1] == pytest.approx(1)
    assert "mean / eps" in str(time)
    np.testing.assert_array_equal(time.plot(ax).lines[0].get_ydata(), time.mean)


@pytest.mark.parametrize("name", PAPER_EXAMPLES)
def test_occupation_time_is_linear_in_eps(name):
    time = occupation_time(*start_of(name), eps=[0.01, 0.02, 0.04], steps=2**14, paths=1024, seed=1)
    ratios = time.mean / time.eps
    np.testing.assert_allclose(ratios, ratios[1], rtol=0.12)


def test_occupation_time_near_a_graph_and_several_surfaces():
    model = Model(lambda t, x: [np.sign(np.sin(2 * x[1]) / 2 - x[0]) - (x[0] > 1), 0], 1, dim=2)
    x = emsde.simulate(model, 0, 1, steps=32, paths=100, seed=1, save_at="steps").x
    distance = np.min(
        [np.abs(surface.signed_distance(x.reshape(-1, 2))) for surface in model.surfaces], axis=0
    ).reshape(100, 33)
    inside = (distance < 0.2).mean(axis=0)
    assert occupation_time(model, 0, 1, eps=0.2, steps=32, paths=100, seed=1).mean == pytest.approx(
        (inside[1:] + inside[:-1]).mean() / 2
    )


@pytest.mark.parametrize(
    ("model", "eps", "words"),
    [
        (Model(0, 1), 0.1, "no surfaces"),
        (Model(lambda t, x: np.sign(x - t), 1), 0.1, "surface that moves with time"),
        (CIRCLE[0], [0.1, 0], "eps must be a positive distance"),
    ],
)
def test_bad_occupation_times_name_the_cause(model, eps, words):
    with pytest.raises(ValueError, match=words):
        occupation_time(model, 0, 1, eps=eps, steps=4, paths=4)


def test_occupation_time_refuses_a_corner_but_takes_a_cross():
    options = {"x0": [-8, 0], "t_span": 1, "eps": 0.1, "steps": 16, "paths": 50, "seed": 1}
    with pytest.raises(ValueError, match="corner"):
        occupation_time(Model(lambda t, x: [x[0] > 0 and x[1] > 0, 0], 1, dim=2), **options)
    assert occupation_time(Model(lambda t, x: np.sign(x), 1, dim=2), **options).mean > 0.05


def test_a_reference_that_is_too_close_gets_a_caution():
    with pytest.warns(RuntimeWarning, match="only twice"):
        strong_error(geometric()[0], 1, 1, steps=[16, 32], reference=64, paths=4000, seed=1)
