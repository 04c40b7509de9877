import numpy as np
import pytest
from scipy import stats

from pemc_ray.kernels import kernel
from pemc_ray.kernels._random import LANES, fill_normals, fill_uniforms, normals, seed_lanes

N = 2**22


@pytest.fixture(scope="module")
def z():
    return normals(np.random.default_rng(0), N, 1)[:, 0].astype(np.float64)


def xoshiro(s):
    """xoshiro256++ from its published definition, on Python's integers."""
    mask = 2**64 - 1
    while True:
        total = (s[0] + s[3]) & mask
        yield (((total << 23 | total >> 41) & mask) + s[0]) & mask
        shifted = s[1] << 17 & mask
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = (s[3] << 45 | s[3] >> 19) & mask


def test_each_lane_is_a_xoshiro_generator():
    state = seed_lanes(np.random.default_rng(0))
    reference = xoshiro([int(word) for word in state[5::LANES]])
    out = np.empty(20 * LANES, dtype=np.float32)
    kernel(fill_uniforms, kept=False)(state, out)
    assert out[5::LANES] == pytest.approx([next(reference) / 2**64 for _ in range(20)], rel=1e-6)


def test_normals_have_the_right_law_out_to_the_tails(z):
    edges = np.r_[-np.inf, np.linspace(-4.25, 4.25, 171), np.inf]
    counts = np.histogram(z, edges)[0]
    assert stats.chisquare(counts, N * np.diff(stats.norm.cdf(edges))).pvalue > 1e-3
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs(np.mean(z**power) - mean) < 4 * np.sqrt(variance / N)


@pytest.mark.parametrize("lag", [1, 2, 16, LANES, 2 * LANES, 4 * LANES])
def test_lanes_pairs_and_steps_are_independent(z, lag):
    rows = z.reshape(-1, 2, lag)
    cells = [np.digitize(rows[:, k].ravel(), stats.norm.ppf(np.arange(1, 16) / 16)) for k in (0, 1)]
    assert stats.chisquare(np.bincount(16 * cells[0] + cells[1])).pvalue > 1e-4


@pytest.mark.parametrize("size", [0, 1, 2, 3, 511, 513, 1025])
def test_every_length_is_filled(size):
    out = np.full(size, np.nan, dtype=np.float32)
    fill_normals(seed_lanes(np.random.default_rng(0)), out)
    assert np.isfinite(out).all()
    assert len(set(out)) == size
