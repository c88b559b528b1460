"""The law of 10^9 normals of each pseudo-random noise, in its body and in its tails."""

import numpy as np
import pytest
from scipy import stats

import emsde

BINS, REACH, STEPS, PATHS, TURNS = 2800, 7, 125, 32_000, 250


@pytest.mark.parametrize("noise", ["philox", "fast"])
def bench_the_law_of_normals(noise, report):
    """With an odd number of steps, each increment is the normal of one node."""
    counts, model, options = np.zeros(BINS), emsde.Model(0, 1), {"steps": STEPS, "paths": PATHS, "save_at": "steps"}
    for turn in range(TURNS):
        run = emsde.simulate(model, 0, STEPS, first_path=turn * PATHS, seed=1, noise=noise, **options)
        places = (np.diff(run.x[..., 0]).ravel() + REACH) * (BINS / 2 / REACH)
        counts += np.bincount(np.clip(places.astype(int), 0, BINS - 1), minlength=BINS)
    edges = np.linspace(-REACH, REACH, BINS + 1)
    expected, sizes = counts.sum() * np.diff(stats.norm.cdf(edges)), np.abs(edges[1:] + edges[:-1]) / 2
    is_full = expected > 20
    chance = stats.chi2.sf(((counts - expected) ** 2 / expected)[is_full].sum(), is_full.sum())
    tails = [(edge, counts[sizes > edge].sum(), expected[sizes > edge].sum()) for edge in (4, 5, 5.5, 6)]
    report(f"{noise}: p-value of {counts.sum():.0e} normals in {is_full.sum():,} bins", f"{chance:.2f}")
    report("    seen and expected beyond 4, 5, 5.5 and 6", ", ".join(f"{a:.0f}/{b:.0f}" for _, a, b in tails))
    assert chance > 1e-3
    assert all(abs(seen - mean) < 4 * np.sqrt(mean) for _, seen, mean in tails)
