import numpy as np
import pytest
from scipy import stats

from pemc_ray.kernels import kernel
from pemc_ray.kernels._sobol import _to_normals, scramble_keys, scrambled_normals


def test_without_a_scramble_the_points_are_scipys():
    identity = np.zeros((1, 300, 6), dtype=np.uint32)
    ours = stats.norm.cdf(scrambled_normals(identity, 2**32, 0, 2**14))
    index = np.arange(2**14)
    theirs = stats.qmc.Sobol(300, scramble=False).random(2**14)  # In Gray-code order.
    assert np.abs(ours[index ^ (index >> 1)] - theirs).max() < 1e-6


def test_the_inverse_normal_is_accurate_in_both_tails():
    low = np.unique(np.geomspace(1, 2**31 - 1, 20_000).astype(np.int64)) - 1
    words = np.r_[low, 2**32 - 1 - low].astype(np.uint32)
    ours = np.empty(len(words), dtype=np.float32)
    kernel(_to_normals, kept=False)(words, ours)
    assert ours == pytest.approx(stats.norm.ppf((words + 0.5) / 2**32), rel=1e-6)


def test_a_scramble_keeps_the_net():
    keys = scramble_keys(np.random.default_rng(0), 1, 2)
    u = stats.norm.cdf(scrambled_normals(keys, 2**32, 0, 256))
    for rows in (1, 4, 16, 256):
        assert (np.histogram2d(*u.T, (rows, 256 // rows), [(0, 1), (0, 1)])[0] == 1).all()


def test_one_point_is_standard_normal_over_scrambles():
    keys = scramble_keys(np.random.default_rng(0), 20_000, 2)
    z = scrambled_normals(keys, 4, 0, 80_000)[3::4]
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(z.T)[0, 1]) < 4 / np.sqrt(20_000)


def test_tiles_join_up():
    keys = scramble_keys(np.random.default_rng(0), 3, 5)
    tiles = [
        scrambled_normals(keys, 64, start, min(16, 150 - start)) for start in range(0, 150, 16)
    ]
    np.testing.assert_array_equal(np.vstack(tiles), scrambled_normals(keys, 64, 0, 150))


def test_a_smooth_integrand_converges_as_owens_scramble_should():
    def deviation(net):
        z = scrambled_normals(scramble_keys(np.random.default_rng(0), 200, 1), net, 0, 200 * net)
        return stats.norm.cdf(z).reshape(200, net).mean(axis=1).std()

    # An independent uniform over twice each of n strata gives a variance of 1 / (3 n³).
    for net in (16, 1024):
        assert deviation(net) == pytest.approx((3 * net**3) ** -0.5, rel=0.3)


@pytest.mark.parametrize("net", [2, 4, 64])
def test_counts_below_any_level_are_unbiased_and_never_tie(net):
    scrambles = 20_000
    keys = scramble_keys(np.random.default_rng(0), scrambles, 1)
    u = stats.norm.cdf(scrambled_normals(keys, net, 0, scrambles * net)).reshape(scrambles, net)
    for level in (0.1, 0.249838, 0.25, 0.5, 0.77, 0.99):
        counts = (u < level).sum(axis=1)
        assert abs(counts.mean() - net * level) < 4.5 * stats.sem(counts)
        if 0.5 <= net * level <= net - 0.5:
            assert counts.var() > 0.24
