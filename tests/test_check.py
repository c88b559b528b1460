"""The report on the paper's assumptions."""

import numpy as np
import pytest
from reference import PAPER_EXAMPLES, start_of

import emsde
from emsde import Model

pytestmark = pytest.mark.once


@pytest.mark.parametrize("name", [*PAPER_EXAMPLES, "exact_transform"])
def test_the_papers_examples_pass(name):
    report = emsde.check(*start_of(name))
    assert report.ok
    assert report.c0 == pytest.approx(1, abs=0.2 if name == "dividends" else 1e-9)
    assert "not proof" in str(report) and "Transformed" in str(report) and "<table>" in report._repr_html_()


def push(x):
    return [-np.sign(x[0]), 0]


@pytest.mark.parametrize(
    ("drift", "diffusion", "failing", "is_witness"),
    [
        (lambda t, x: -x, 1, "bounded coefficients", lambda x: np.abs(x).max() > 5),
        (0, lambda t, x: np.diag([np.sqrt(np.tanh(abs(x[0]))), 1]), "Lipschitz diffusion", lambda x: abs(x[0]) < 1e-3),
        (0, lambda t, x: 1 + (x[1] > 0.5), "Lipschitz diffusion", lambda x: abs(x[1] - 0.5) < 1e-9),
        (lambda t, x: -np.sign(x), 1, "regular surface", lambda x: np.abs(x).max() < 1e-9),
        # This surface swings between x[0] = 2 and x[0] = 4.
        (lambda t, x: push(x - 3 - np.sin(t)), 1, "regular surface", lambda x: 2 <= x[0] <= 4),
        (lambda t, x: push(x), [[0], [1]], "non-parallelity", lambda x: x[0] == 0),
        (
            lambda t, x: push(x),
            lambda t, x: np.diag([np.tanh(x[1] - 0.3), 1]),
            "non-parallelity",
            lambda x: abs(x[1] - 0.3) < 1e-4,
        ),
        (lambda t, x: np.multiply(push(x), x[1]), 1, "regular alpha", lambda x: abs(x[1]) > 5),
        (lambda t, x: np.multiply(push(x), np.tanh(abs(x[1]))), 1, "regular alpha", lambda x: abs(x[1]) < 0.05),
    ],
)
def test_each_failure_has_a_witness(drift, diffusion, failing, is_witness):
    report = emsde.check(Model(drift, diffusion, dim=2), 0.1, 1)
    (finding,) = [finding for finding in report.findings if finding.name == failing]
    assert not report.ok
    assert finding.status == "fails"
    assert is_witness(finding.witness)
    assert f"Without {failing}" in str(report)


def test_it_says_when_it_cannot_tell():
    def statuses(drift):
        return [finding.status for finding in emsde.check(Model(drift, 1, dim=2), 0.1, 1).findings]

    assert statuses(lambda t, x: [1.0 * (x[0] > np.floor(x[1])), 0]) == ["holds"] * 2 + ["cannot tell"] * 3
    assert statuses(emsde.BlackBox(lambda t, x: push(x))) == ["cannot tell", "holds"] + ["cannot tell"] * 3
    assert statuses(emsde.BlackBox(lambda t, x: -x))[0] == "fails"


BOUNDED, DIFFUSION, SURFACE = "bounded coefficients", "Lipschitz diffusion", "regular surface"


@pytest.mark.parametrize("x0", [0.1, 10, -300])
@pytest.mark.parametrize(
    ("drift", "diffusion", "name"),
    [
        (lambda t, x: x - x**3 + np.sign(x), 1, BOUNDED),
        (lambda t, x: -1e-9 * x, 1, BOUNDED),
        (lambda t, x: -np.sign(x) * np.log1p(abs(x)), 1, BOUNDED),
        (lambda t, x: np.minimum(0, 1e4 - x), 1, BOUNDED),
        (lambda t, x: 1e-6 / (x - 37.3), 1, BOUNDED),
        (lambda t, x: np.tan(x), 1, BOUNDED),
        (lambda t, x: np.minimum(np.log(abs(x - 5)), 0), 1, BOUNDED),
        (lambda t, x: np.tanh(np.sqrt(x + 1000)), 1, BOUNDED),
        (lambda t, x: 1 / (0.7 - t), 1, BOUNDED),
        (0, lambda t, x: np.sqrt(1 + x * x), BOUNDED),
        (0, lambda t, x: 2 + np.sin(x * x), DIFFUSION),
        (0, lambda t, x: 1 + np.minimum(abs(x - 50), 1) ** 0.9, DIFFUSION),
        (lambda t, x: np.sign(x) * np.sqrt(np.minimum(abs(x), 1)), 1, SURFACE),
        (lambda t, x: np.tanh(np.cbrt(x - 20)), 1, SURFACE),
        (lambda t, x: np.sin(x * x), 1, SURFACE),
        (lambda t, x: np.sin(1 / (x - 3)), 1, SURFACE),
    ],
)
def test_what_is_outside_the_theorem_fails_from_any_start(drift, diffusion, name, x0):
    (finding,) = [finding for finding in emsde.check(Model(drift, diffusion), x0, 1).findings if finding.name == name]
    assert finding.status == "fails" and finding.witness is not None


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: [np.sign(x[0] - np.sin(x[1] ** 2)), 0],
        lambda t, x: [np.sign(x[0] - abs(x[1] - 200) ** 1.5), 0],
        lambda t, x: [np.sign(x[0] - x[1] * np.sin(x[1])), 0],
        lambda t, x: [x[0] * (abs(x[1] - 7) < 1e-3), 0],
        lambda t, x: [np.minimum(0, np.log((x[0] - 3) ** 2 + (x[1] + 4) ** 2)), 0],
    ],
)
def test_unbounded_curvature_and_hidden_growth_do_not_pass(drift):
    findings = emsde.check(Model(drift, 1, dim=2), 0.1, 1).findings
    assert {findings[0].status, findings[2].status} != {"holds"}


@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        (lambda t, x: [np.sign(x[0] - np.sin(x[1])), 0], 1),
        (lambda t, x: [np.sign(x[0] - x[1] ** 2), np.cos(t)], 1),
        (lambda t, x: np.tanh(1e6 * x) + np.clip(x, -3, 2), 1),
        (lambda t, x: x / (1 + x * x) + x * np.exp(-x * x), 1),
        (lambda t, x: x / np.sqrt(1 + x @ x), lambda t, x: np.diag(2 + np.sin(x))),
        (lambda t, x: np.where(abs(x) < 2, x**3, 8 * np.sign(x)), 1),
        # The noise vanishes at -1 and 1, where the drift does not point out, so paths stay between them.
        (lambda t, x: x - x**3, lambda t, x: np.diag(1 - x * x)),
        # The second coordinate is a clock.
        (lambda t, x: [x[1] ** 2, 1], [[1], [0]]),
    ],
)
def test_what_is_inside_the_theorem_passes(drift, diffusion):
    report = emsde.check(Model(drift, diffusion, dim=2), 0.1, 1)
    assert report.ok, report


def test_a_region_counts_only_if_paths_stay_in_it():
    def is_ok(drift, x0):
        return emsde.check(Model(drift, lambda t, x: 1 - x * x), x0, 1).ok

    assert is_ok(lambda t, x: -x, 0.5)
    assert not is_ok(lambda t, x: -x, 1.5) and not is_ok(lambda t, x: x, 0.5)


def test_a_square_root_that_paths_reach_is_not_lipschitz():
    finding = emsde.check(Model(0, lambda t, x: 0.2 * np.sqrt(max(x, 0))), 0.04, 1).findings[1]
    assert finding.status == "fails" and abs(finding.witness) < 1e-4
