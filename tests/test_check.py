"""The report on the paper's assumptions."""

import numpy as np
import pytest
from reference import PAPER_EXAMPLES, start_of

import emsde
from emsde import Model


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


@pytest.mark.parametrize(
    "drift", [lambda t, x: [1.0 * (x[0] ** 2 + 4 * x[1] ** 2 < 1), 0], emsde.BlackBox(lambda t, x: push(x))]
)
def test_it_says_when_it_cannot_tell(drift):
    report = emsde.check(Model(drift, 1, dim=2), 0.1, 1)
    assert [finding.status for finding in report.findings] == ["holds"] * 2 + ["cannot tell"] * 3
    assert not report.ok


def test_a_square_root_that_paths_reach_is_not_lipschitz():
    finding = emsde.check(Model(0, lambda t, x: 0.2 * np.sqrt(max(x, 0))), 0.04, 1).findings[1]
    assert finding.status == "fails" and abs(finding.witness) < 1e-4
