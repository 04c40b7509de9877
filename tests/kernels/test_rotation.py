import numpy as np
import pytest

from pemc_ray.kernels._rotation import Rotation, orthonormal


@pytest.mark.parametrize(
    ("steps", "factors", "count"), [(1, 1, 1), (2, 2, 4), (37, 1, 0), (150, 2, 5)]
)
def test_a_rotation_is_orthogonal_and_leads_with_the_given_directions(steps, factors, count):
    rng, size = np.random.default_rng(0), steps * factors
    leading = orthonormal(rng.standard_normal((count, size)))
    matrix = Rotation.of(rng.uniform(0.1, 1, steps), factors, leading)(np.eye(size, dtype="f4"))
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(size), atol=2e-6)
    np.testing.assert_allclose(matrix[:, :count].T, leading, atol=2e-6)


def test_without_directions_the_first_normal_is_the_end_of_the_brownian_path():
    steps = np.array([0.1, 0.5, 0.2, 0.2])
    matrix = Rotation.of(steps, 1, np.empty((0, 4)))(np.eye(4, dtype="f4"))
    np.testing.assert_allclose(np.sqrt(steps) @ matrix, [1, 0, 0, 0], atol=1e-6)


def test_dependent_rows_are_dropped_or_replaced():
    rows = np.array([[0, 0, 0], [1, 1, 0], [2, 2, 0]], dtype=float)
    assert len(orthonormal(rows)) == 1
    full = orthonormal(rows, 8)
    np.testing.assert_allclose(full @ full.T, np.eye(3), atol=1e-12)
