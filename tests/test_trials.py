"""A slice of the random problems in bench/trials, with seeds that are quick to solve."""

from pathlib import Path

import pytest

pytestmark = pytest.mark.once


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        *[("line", k) for k in (0, 2, 3, 4, 5, 7, 10, 12, 13)],
        ("layers", 2),
        ("layers", 8),
        ("curve", 2),
        ("cdf", 2),
        ("cdf", 80073),
        ("pdf", 3),
        ("pdf", 60071),
        ("hitting", 1),
    ],
)
def test_a_random_problem(kind, seed, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "bench")
    from trials.running import attempt

    _, verdicts, details = attempt(seed, kind)
    assert verdicts - {"slope"} == {"trial", "converged", "covered"}, details
