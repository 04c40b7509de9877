import numpy as np
import pytest
from scipy import stats

from pemc_ray.kernels._sobol import _to_normals, scramble_keys, scrambled_normals, sobol_normals


def test_without_a_scramble_the_points_are_scipys():
    identity = np.zeros((1, 300, 6), dtype=np.uint32)
    ours = stats.norm.cdf(scrambled_normals(identity, 2**14, 0, 2**14))
    index = np.arange(2**14)
    theirs = stats.qmc.Sobol(300, scramble=False).random(2**14)  # In Gray-code order.
    assert np.abs(ours[index ^ (index >> 1)] - theirs).max() < 1e-6


def test_the_inverse_normal_is_accurate_in_both_tails():
    low = np.unique(np.geomspace(1, 2**31 - 1, 20_000).astype(np.int64)) - 1
    words = np.r_[low, 2**32 - 1 - low].astype(np.uint32)
    ours = np.empty(len(words), dtype=np.float32)
    _to_normals(words, ours)
    assert ours == pytest.approx(stats.norm.ppf((words + 0.5) / 2**32), rel=1e-6)


def test_a_scramble_keeps_the_net():
    u = stats.norm.cdf(sobol_normals(2, np.random.default_rng(0), 0, 256))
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
    def spread(net):
        z = scrambled_normals(scramble_keys(np.random.default_rng(0), 200, 1), net, 0, 200 * net)
        return stats.norm.cdf(z).reshape(200, net).mean(axis=1).std()

    # One independent uniform in each of n strata gives a variance of 1 / (12 n³).
    for net in (16, 1024):
        assert spread(net) == pytest.approx((12 * net**3) ** -0.5, rel=0.3)
