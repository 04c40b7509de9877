import numpy as np
import pytest
from scipy import stats

from pemc_ray.core._allocation import Decay, error_of, for_error, for_seconds, seconds_of
from pemc_ray.core._estimator import Mean
from pemc_ray.core._moments import Moments


def test_a_symmetric_sample_gets_students_interval():
    x = np.array([-3.0, -1, 0, 1, 3]) + 7
    low, high = stats.ttest_1samp(x, 0).confidence_interval(0.9)
    assert Mean.of_samples(Moments.of(x)).half_width(0.9) == pytest.approx((high - low) / 2)


def test_scrambles_count_as_one_sample_each():
    means = np.random.default_rng(0).normal(size=16)
    mean = Mean.of_scrambles(means * 512, np.full(16, 512))
    assert (mean.value, mean.std_error) == pytest.approx((means.mean(), stats.sem(means)))
    assert mean.freedom == 15


def test_two_terms_get_welchs_degrees_of_freedom():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=8), rng.normal(size=30)
    total = Mean.of_samples(Moments.of(x)) + -2.0 * Mean.of_samples(Moments.of(y))
    welch = stats.ttest_ind(x, 2 * y, equal_var=False)
    assert total.freedom == pytest.approx(welch.df)
    assert total.value / total.std_error == pytest.approx(welch.statistic)


def test_the_interval_covers_skewed_samples_that_students_does_not():
    runs, n = 4000, 256
    samples = np.random.default_rng(0).gamma(0.05, size=(runs, n))
    means = [Mean.of_samples(Moments.of(x)) for x in samples]
    errors = np.array([abs(mean.value - 0.05) for mean in means])
    student = stats.t.ppf(0.975, n - 1) * np.array([mean.std_error for mean in means])
    noise = np.sqrt(0.95 * 0.05 / runs)
    assert np.mean(errors <= student) < 0.93 - noise
    assert np.mean(errors <= [mean.half_width(0.95) for mean in means]) > 0.95 - 3 * noise


def test_a_sobol_term_does_not_cap_the_skewness_of_an_independent_one():
    skewed = Mean.of_samples(Moments.of(np.random.default_rng(0).gamma(0.01, size=256)))
    tiny = Mean.of_scrambles(1e-9 * np.arange(24.0), np.ones(24))
    assert skewed.skewness**2 > 0.2
    assert (skewed + tiny).half_width(0.95) == pytest.approx(skewed.half_width(0.95))


def test_independent_draws_follow_the_papers_allocation_lemma():
    paths, draws = Decay(0.5 / 100**0.5, 100, cost=1e-4), Decay(4.0 / 50**0.5, 50, cost=1e-7)
    n, big_n = for_seconds([paths, draws], 10.0)
    assert n / big_n == pytest.approx(0.5 / 4.0 * np.sqrt(1e-7 / 1e-4))
    assert seconds_of([paths, draws], [n, big_n]) == pytest.approx(10.0, rel=1e-3)


def test_no_other_split_reaches_a_variance_sooner():
    terms = [Decay(1e-3**0.5, 256, cost=1e-5), Decay(0.1, 1024, cost=1e-7, rate=1.6)]
    n, big_n = for_error(terms, 1e-7**0.5)
    assert error_of(terms, [n, big_n]) ** 2 == pytest.approx(1e-7, rel=1e-3)
    for other in (0.7 * big_n, 1.4 * big_n):
        paths = 1e-3 * 256 / (1e-7 - terms[1].at(other) ** 2)
        assert seconds_of(terms, [paths, other]) > seconds_of(terms, [n, big_n])


@pytest.mark.parametrize("count", [24, 35])
def test_scrambles_that_take_two_values_cover_at_any_chance(count):
    """The coverage is exact: it is a sum over every outcome."""
    hits = np.arange(1, count)
    means = [Mean.of_scrambles(1.0 * (np.arange(count) < k), np.ones(count)) for k in hits]
    for chance in np.arange(0.02, 0.5, 0.01):
        missed = [abs(mean.value - chance) > mean.half_width(0.95) for mean in means]
        assert stats.binom.pmf(hits, count, chance) @ missed < 0.05
