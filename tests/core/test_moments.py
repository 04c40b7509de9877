import numpy as np
import pytest
from scipy import stats

from pemc_ray.core._moments import Moments
from pemc_ray.core._tally import Tally


@pytest.mark.parametrize("scale", [1, 1e-250, 1e250])
def test_merged_moments_equal_those_of_the_whole_sample(scale):
    x = np.random.default_rng(0).lognormal(size=1000)
    merged = sum((Moments.of(scale * part) for part in np.split(x, [0, 1, 17, 400])), Moments())
    expected = [1000, x.mean(), x.std(), stats.skew(x), stats.kurtosis(x, fisher=False)]
    found = [
        merged.count,
        merged.mean / scale,
        merged.rms / scale,
        merged.skewness,
        merged.kurtosis,
    ]
    assert found == pytest.approx(expected)


def test_float32_samples_are_summed_in_float64():
    x = np.full(2**20, 0.1, dtype=np.float32)
    assert Moments.of(x).mean == pytest.approx(float(x[0]), rel=1e-13)


def test_a_large_mean_does_not_swamp_a_small_variance():
    x = np.random.default_rng(0).normal(size=1000)
    merged = Moments.of(1e9 + x[:300]) + Moments.of(1e9 + x[300:])
    assert merged.deviation == pytest.approx(x.std(ddof=1), rel=1e-6)


def test_a_tally_recovers_the_correlation_and_counts_non_zero_payoffs():
    g = np.random.default_rng(0).normal(size=5000)
    f = np.maximum(g - 2, 0)
    tally = Tally.of(f[:2000], g[:2000], 0.7) + Tally.of(f[2000:], g[2000:], 0.7)
    assert tally.correlation(0.7) == pytest.approx(np.corrcoef(f, g)[0, 1])
    assert tally.deviation(0.7, 0.1) == pytest.approx(np.std(f - 0.1 * g, ddof=1))
    assert tally.varied == np.count_nonzero(f)
