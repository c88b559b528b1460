"""The ciphers, the normals, and the noise promise."""

from itertools import pairwise

import numpy as np
import pytest
from reference import assert_mean, brownian, geometric
from scipy import stats

import emsde
from emsde import _core

KNOWN_ANSWERS = [
    ([0, 0, 0, 0], [0, 0], [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


@pytest.mark.parametrize(("counter", "key", "answer"), KNOWN_ANSWERS)
def test_philox_known_answers(counter, key, answer):
    first, second = _core.philox(key[1] << 32 | key[0], counter[3] << 32 | counter[0], counter[1] << 32 | counter[2])
    assert [*divmod(first, 2**32), *divmod(second, 2**32)] == answer


# From Random123's published vectors, which are for ten rounds.
ARS_ANSWERS = [
    ([0] * 4, [0] * 4, [0x8D73EE19, 0x506401EF, 0x13C2DBE4, 0x0CBE9C0D]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0, 0x082EFA98, 0xEC4E6C89],
        [0xA516E7D6, 0x8357AD74, 0x5B59B3EC, 0x8763FFF3],
    ),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF, 0xFFFFFFFF, 0, 0], [0xBB3743B1, 0x9F635551, 0xECBC87FC, 0xA19478A9]),
]
each_cipher = pytest.mark.parametrize("noise", ["philox", "aes", "fast"])
each_noise = pytest.mark.parametrize("noise", ["philox", "aes", "sobol", "fast"])


@pytest.mark.parametrize("version", _core.AES_VERSIONS)
@pytest.mark.parametrize("vector", ARS_ANSWERS)
def test_ars_known_answers(version, vector):
    counter, key, answer = (np.array(words, "<u4").view("<u8").tolist() for words in vector)
    assert list(_core.ars(version, 10, key, counter)) == answer


@pytest.mark.parametrize("name", ["philox", *_core.AES_VERSIONS])
def test_the_vector_code_of_each_cipher_gives_the_plain_blocks(name):
    key, (paths, nodes) = 2**63 + 12345, np.random.default_rng(0).integers(2**64, size=(2, 88), dtype=np.uint64)

    def block(path, node):
        if name == "philox":
            return _core.philox(key, node // 2, path)
        return _core.ars("portable", 7, [key, key * 0xD1342543DE82EF95 % 2**64], [path, node // 2])

    words = _core.cipher_words(name, key, paths, nodes)
    assert list(zip(*words, strict=True)) == list(map(block, paths.tolist(), nodes.tolist()))


def plain_philox(rounds, key, path, pair):
    (k1, k0), (c1, c2), (c3, c0) = (divmod(word % 2**64, 2**32) for word in (key, path, pair))
    for _ in range(rounds):
        (a, b), (c, d) = divmod(c2 * 0xCD9E8D57, 2**32), divmod(c0 * 0xD2511F53, 2**32)
        c0, c1, c2, c3 = a ^ c1 ^ k0, b, c ^ c3 ^ k1, d
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return c0 << 32 | c1, c2 << 32 | c3


# SplitMix64's first number, which is the key for the seed 0.
KEY = 0xE220A8397B1DCDAF


def plain_fast_normal(path, node):
    word = plain_philox(7, KEY, path, node // 4)[node // 2 % 2]
    if word >> 44:
        uniform = ((word >> 33) + 0.5) / 2**31
    else:
        uniform = plain_philox(10, KEY, path, node // 2 + 2**63)[0] / 2**84
    angle = ((word + 2**31) % 2**32 - 2**31) * np.pi / 2**32
    return np.sqrt(-2 * np.log(uniform)) * (np.cos(angle) * (-1) ** (word >> 32) if node % 2 else np.sin(angle))


def test_fast_normals_are_box_and_mullers_and_their_tail_is_drawn_again():
    assert plain_philox(10, 5, 6, 7) == _core.philox(5, 7, 6)
    paths = np.arange(2**23, dtype=np.uint64)
    far = np.flatnonzero(np.array(_core.cipher_words("fast", KEY, paths, 0 * paths)[0]) >> np.uint64(44) == 0)
    for first in [0, *far[:3].tolist()]:
        expected = [[plain_fast_normal(first + path, node) for node in range(9)] for path in range(20)]
        for count in (1, 20):
            found = normals(count, 9, noise="fast", seed=0, first_path=first)[..., 0]
            np.testing.assert_allclose(found, expected[:count], atol=2e-5)
    assert len(far)


def normals(paths, steps=1, **options):
    return np.diff(brownian(steps, paths, t_span=steps, **options), axis=1)


@each_cipher
def test_normals_have_the_normal_law(noise):
    many = normals(2**17, 63, noise=noise).ravel()
    counts = np.bincount((stats.norm.cdf(many) * 4096).astype(int), minlength=4096)
    assert stats.chisquare(counts).pvalue > 1e-3
    power = np.ones_like(many)
    for moment in (0, 1, 0, 3, 0, 15):
        power *= many
        assert_mean(power, moment)


@pytest.mark.parametrize("noise", ["philox", "aes", "sobol"])
def test_normals_have_full_precision(noise):
    z = normals(2**20, noise=noise).ravel()
    last_bits = z.view(np.uint64) & np.uint64(255)
    assert stats.chisquare(np.bincount(last_bits.astype(int))).pvalue > 1e-4
    assert len(np.unique(z)) == 2**20


@pytest.mark.once
@pytest.mark.parametrize("noise", ["philox", "fast"])
def test_tails_out_to_five_deviations(noise):
    edges = np.array([3, 3.5, 4, 4.2, 4.25, 4.5, 5])

    def beyond(t, x):
        return np.concatenate([x[0] > edges, x[0] < -edges])

    tails = emsde.expectation(emsde.Model(0, 1), 0, 1, payoff=beyond, steps=1, paths=2 * 10**7, seed=3, noise=noise)
    expected = np.tile(stats.norm.sf(edges), 2)
    assert (np.abs(tails.mean - expected) < 4 * np.sqrt(expected / tails.paths)).all()


@each_cipher
def test_independence_across_paths_components_nodes_and_seeds(noise):
    z = np.stack([normals(2**15, 12, m=3, seed=seed, noise=noise) for seed in (1, 2, 3)], axis=-1).reshape(2**15, -1)
    z = np.hstack([z[:-1], z[1:, :4]])
    for values in (z, z**2):
        correlations = np.corrcoef(values.T)[np.triu_indices(z.shape[1], 1)] * np.sqrt(len(z))
        assert np.abs(correlations).max() < 5.5
        assert_mean(correlations**2, 1)


def test_neighbouring_seeds_share_no_path():
    assert not np.intersect1d(normals(10**4, m=2, seed=1), normals(10**4, m=2, seed=2)).size


def test_unseeded_runs_differ_and_can_be_repeated():
    first, second = (emsde.simulate(emsde.Model(0, 1), 0, 1, steps=4) for _ in range(2))
    assert first.final != second.final
    assert emsde.simulate(emsde.Model(0, 1), 0, 1, steps=4, seed=first.seed).final == first.final


def test_seed_sequences_and_large_seeds():
    children = np.random.SeedSequence(5).spawn(2)
    draws = [normals(1, seed=seed).item() for seed in (*children, 5, 5 + 2**64, 2**200)]
    assert len(set(draws)) == 5
    assert normals(1, seed=np.random.SeedSequence(5)) == draws[2] == normals(1, seed=np.int32(5))


@pytest.mark.parametrize("odd", [1, 3, 125])
@each_noise
def test_twice_the_steps_refine_the_same_path(odd, noise):
    fine = brownian(odd * 64, 70, m=2, noise=noise)
    for factor in (1, 2, 16):
        np.testing.assert_allclose(brownian(odd * factor, 70, m=2, noise=noise), fine[:, :: 64 // factor], atol=1e-13)


def test_models_and_step_counts_see_one_path():
    x = emsde.simulate(emsde.Model(0, 1), 0, 1, steps=16, paths=100, seed=7).final
    y = emsde.simulate(emsde.Model(1, 1), 0, 1, steps=256, paths=100, seed=7).final
    np.testing.assert_allclose(y - x, 1, atol=1e-13)


def test_column_j_is_driven_by_component_j():
    run = emsde.simulate(emsde.Model(0, [[0, 0, 1]]), 0, 1, steps=8, paths=9, seed=1)
    np.testing.assert_array_equal(run.final[:, 0], brownian(8, 9, m=3)[:, -1, 2])


@pytest.mark.parametrize("steps", [1, 7, 96, 1000, 1024])
@pytest.mark.parametrize("offset", [0, 2**32 - 100, 2**64 - 300])
@each_noise
def test_any_split_of_the_paths_gives_the_same_bits(steps, offset, noise):
    whole = brownian(steps, 300, m=2, first_path=offset, noise=noise)
    edges = [0, 1, 3, 8, 16, 25, 90, 220, 300]
    parts = [brownian(steps, b - a, m=2, first_path=offset + a, noise=noise) for a, b in pairwise(edges)]
    np.testing.assert_array_equal(np.concatenate(parts), whole)


def test_the_path_index_has_64_bits():
    assert normals(1, first_path=5) != normals(1, first_path=5 + 2**32)


def test_a_save_inside_a_step_has_the_brownian_law():
    times = [0.02, 0.05, 0.07, 0.1, 0.15]
    w = brownian(10, 10**5, save_at=times)[:, :, 0]
    assert_mean(w[:, :, None] * w[:, None, :], np.minimum.outer(times, times))


@each_noise
def test_saves_are_on_the_refined_path_and_change_nothing(noise):
    times = [0.05, 1 / 3, 0.7771, 1]
    coarse = brownian(10, 70, save_at=times, noise=noise)
    np.testing.assert_allclose(coarse, brownian(640, 70, save_at=times, noise=noise), atol=1e-13)
    np.testing.assert_array_equal(coarse[:, 1], brownian(10, 70, save_at=[1 / 3], noise=noise)[:, 0])
    np.testing.assert_array_equal(coarse[:, -1], brownian(10, 70, noise=noise)[:, -1])


@each_noise
def test_adaptive_steps_and_large_systems_are_on_the_same_path(noise):
    options = {"steps": 12, "paths": 20, "seed": 1, "noise": noise}
    even = emsde.simulate(emsde.Model(0, 1), 0, 1, **options).final
    halving = emsde.Model(lambda t, x: [0, np.sign(x[0])], [[1], [0]], dim=2)
    np.testing.assert_allclose(emsde.simulate(halving, 0, 1, scheme=emsde.Adaptive(), **options).final[:, :1], even)
    np.testing.assert_allclose(emsde.simulate(emsde.Model(0, 1, dim=500), 0, 1, **options).final[:, :1], even)


def test_every_estimator_takes_the_noise():
    model, payoff = emsde.Model(lambda t, x: -np.sign(x), 1), lambda t, x: x
    calls = [
        lambda **k: emsde.expectation(model, 0, 1, payoff=payoff, steps=4, paths=50, **k).mean,
        lambda **k: emsde.multilevel(model, 0, 1, payoff=payoff, tol=0.1, **k).mean,
        lambda **k: emsde.strong_error(model, 0, 1, steps=[32, 64], paths=500, **k).errors[0],
        lambda **k: emsde.occupation_time(model, 0, 1, eps=0.3, steps=64, paths=50, **k).mean,
    ]
    for call in calls:
        assert call(seed=1) == call(seed=1, noise="philox") != call(seed=1, noise="aes")
        with pytest.raises(ValueError, match="noise must be one of 'philox', 'aes'"):
            call(noise="AES")


@each_noise
def test_an_exact_solution_sees_the_same_noise(noise):
    model, exact = geometric()
    study = emsde.strong_error(model, 1, 1, steps=[64, 256], paths=500, reference=exact, seed=1, noise=noise)
    assert study.errors[1] < 0.05
