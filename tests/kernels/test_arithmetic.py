import numba
import numpy as np
import pytest
from scipy.special import ndtr

from pemc_ray.kernels._arithmetic import exp, expm1, log
from pemc_ray.kernels._normal import normal_tails


def apply(function, x):
    return numba.vectorize(["float32(float32)"])(lambda v: function(v))(np.float32(x))


@pytest.mark.parametrize(
    ("ours", "exact", "x"),
    [
        (exp, np.exp, np.linspace(-80, 80, 100_000)),
        (expm1, np.expm1, np.outer([-1, 1], np.geomspace(1e-12, 20, 50_000))),
        (log, np.log, np.geomspace(1e-30, 1e30, 100_000)),
    ],
)
def test_errors_are_a_few_units_in_the_last_place_and_unbiased(ours, exact, x):
    x = np.float32(x)
    errors = apply(ours, x) / exact(np.float64(x)) - 1
    assert np.abs(errors).max() < 3e-7
    assert abs(errors.mean()) < 1e-8


def test_overflow_and_nan_are_passed_on():
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(apply(exp, [-200, 200, np.nan]), [0, np.inf, np.nan])
        assert np.isnan(apply(log, np.nan))


def test_each_normal_tail_is_accurate_relative_to_itself():
    x = np.linspace(-8.9, 8.9, 20_001, dtype=np.float32)
    found = numba.njit(lambda values: [normal_tails(value) for value in values])(x)
    # Rounding x² / 2 to float32 accounts for most of this.
    np.testing.assert_allclose(found, ndtr(np.outer(np.float64(x), [1, -1])), rtol=5e-6)
