"""Sobol noise: the sequence, its scrambling, and the error bars that come from it. test_noise.py has its promise."""

from dataclasses import replace

import numpy as np
import pytest
from reference import assert_mean, brownian
from scipy import stats

from emsde import Model, _core, simulate
from emsde._problem.jobs import path_job
from emsde._problem.options import Options
from emsde._problem.reading import read_problem


@pytest.mark.once
def test_the_sequence_is_scipys():
    """SciPy goes through the same points in the order of the Gray code."""
    indices = [1, 2, 3, 100, 4095, 21845]
    theirs = stats.qmc.Sobol(1466, scramble=False, bits=32)
    for index in indices:
        point = theirs.fast_forward(index - theirs.num_generated).random(1)[0]
        ours = [int(f"{_core.sobol_point(dimension, index ^ index >> 1):032b}"[::-1], 2) for dimension in range(1466)]
        np.testing.assert_array_equal(ours, point * 2**32)


@pytest.mark.parametrize("steps", [1, 8, 7, 100])
def test_the_end_of_each_component_is_stratified(steps):
    ends = brownian(steps, 1024, m=5, noise="sobol", save_at=None)[:, 0]
    for strata in (stats.norm.cdf(ends) * 1024).astype(int).T:
        assert sorted(strata) == list(range(1024))


@pytest.mark.parametrize("dim", [1, 70])
def test_a_second_run_is_independent_of_the_first_and_as_even(dim):
    model = Model(0, 1, dim=dim)
    for seed in range(6 if dim == 1 else 1):
        first = simulate(model, 0, 1, steps=4, paths=2**12 if dim == 1 else 2**9, seed=seed, noise="sobol")
        second = simulate(model, first, (1, 2), steps=4, seed=seed, noise="sobol")
        before, after = first.final[:, 0], second.final[:, 0] - first.final[:, 0]
        assert abs(np.mean(before * after)) < 5 / np.sqrt(len(after))
        assert sorted((stats.norm.cdf(after) * len(after)).astype(int)) == list(range(len(after)))


def test_the_first_two_dimensions_form_a_net():
    w = brownian(2, 256, noise="sobol")[:, :, 0]
    end, bend = stats.norm.cdf(w[:, 2]), stats.norm.cdf(2 * w[:, 1] - w[:, 2])
    for rows in 2 ** np.arange(9):
        assert len(set(zip((end * rows).astype(int), (bend * 256 / rows).astype(int), strict=True))) == 256


def test_the_tails_are_in_their_strata():
    ends = np.sort(brownian(1, 2**20, noise="sobol", save_at=None).ravel())
    edges = stats.norm.ppf(np.arange(2**20 + 1) / 2**20)
    assert ((edges[:-1] - 1e-12 <= ends) & (ends <= edges[1:] + 1e-12)).all()


@pytest.mark.parametrize(("steps", "m"), [(7, 1), (12, 2), (600, 1), (3, 300)])
def test_paths_have_the_brownian_law(steps, m):
    times = np.unique(np.linspace(1, steps, 6).astype(int))
    w = brownian(steps, 4000, m=m, noise="sobol", save_at=times / steps)[:, :, [0, -1]]
    assert_mean(w[:, :, None, 1] * w[:, None, :, 1], np.minimum.outer(times, times) / steps)
    if m > 1:
        assert_mean(w[:, :, None, 0] * w[:, None, :, 1], 0)


@pytest.mark.once
def test_each_scramble_is_a_fair_sample():
    """Paths that are 2^32 apart are the same point of different scrambles."""
    points = np.array([brownian(2, 1, noise="sobol", first_path=5 + 2**32 * k)[0, 1:, 0] for k in range(1500)])
    end, bend = points[:, 1], 2 * points[:, 0] - points[:, 1]
    assert min(stats.kstest(end, "norm").pvalue, stats.kstest(bend, "norm").pvalue) > 1e-3
    assert_mean(end * bend, 0)


def test_the_fast_points_are_even_normal_and_the_same_by_either_route():
    def ends(paths, steps=1, first_path=0):
        out = np.empty((steps, paths, 1))
        _core.fill_increments(0, 1, steps, 1, first_path, False, 0, out, "fast sobol", False)
        return out.sum(axis=0).ravel()

    def from_tree(paths, steps):
        problem = read_problem(Model(0, 1), 0, 1, Options(seed=1, noise="sobol"), paths=None)
        return replace(path_job(problem, steps), paths=paths).run().carried.ravel()

    np.testing.assert_allclose(from_tree(200, 24), ends(200, 24), atol=1e-13)
    for scramble in from_tree(2**21, 1).reshape(-1, 16).T:
        places = stats.norm.cdf(np.sort(scramble)) * 2**17 - np.arange(2**17)
        assert places.min() > -0.05 and places.max() < 1.05
