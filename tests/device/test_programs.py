"""Traced programs against numpy and scipy, in numpy and as CUDA source."""

import numpy as np
import pytest
from scipy import stats

import pemc_ray as pemc
import pemc_ray.device
from pemc_ray.core import Purpose, stream
from pemc_ray.device import Batch, Program, traced_draw
from pemc_ray.device._trace import OPERATIONS
from pemc_ray.kernels import scramble_keys, scrambled_normals
from tests.helpers import SIGMAS


def launch(device, *arrays):
    program = Program.of(arrays)
    run = pemc_ray.device.launcher(program, device)
    return lambda batch: run(batch, len(program.outputs)).cpu().numpy().T


def test_sobol_points_are_the_cpus(kernel_device):
    keys = scramble_keys(stream(0, Purpose.DRAWS), 30, 7)
    run = launch(kernel_device, traced_draw(pemc.standard_normal(7)))
    far = 2**32 + 2**31 + 2**23 + 2**15
    for net, start, n in [(1, 0, 30), (8, 32, 27), (4096, 6144, 2048), (2**32, far, 300)]:
        there = run(Batch(0, start, n, keys, net))
        np.testing.assert_allclose(there, scrambled_normals(keys, net, start, n), atol=5e-6)


def every_operation(x):
    a, b, size = x[:, 0], x[:, 1], abs(x[:, 2]) + 0.5
    arguments = {"where": (a > 0, a, b), "power": (size, b)}
    arguments |= dict.fromkeys(["sqrt", "log", "log1p"], (size,))
    columns = [
        getattr(np, name)(*arguments.get(name) or (a, b)[: getattr(np, name).nin])
        for name in OPERATIONS
    ]
    table = np.zeros((3, len(x)), np.float32, like=x)
    table[[2, 0]] = x.T[:2]
    table[1:] *= np.polyval([0.5, -1.0, 2.0], a.astype(np.float64))
    forms = np.einsum("fkn,kn->fn", np.arange(18.0).reshape(2, 3, 3) @ table, table)
    undefined = np.maximum(np.log(a), 0), np.minimum(0, np.log(a))
    return np.column_stack([*columns, forms.T, *undefined, np.clip(a, -np.inf, 0.5), 0 * a + 3])


def test_each_operation_is_numpys(device):
    x = traced_draw(pemc.standard_normal(3))
    found = launch(device, x, every_operation(x))(Batch(0, 0, 500))
    with np.errstate(invalid="ignore"):
        expected = every_operation(found[:, :3].astype(np.float32))
    assert np.isnan(expected).any()
    np.testing.assert_allclose(found[:, 3:], expected, rtol=2e-5, atol=2e-5)


def test_random_numbers_have_their_laws_and_are_independent(device):
    shapes = np.array([0.5, 1.5, 20.0, 5000.0])

    def draw(rng, n):
        others = rng.standard_normal((n, 2)), rng.standard_exponential(n), rng.chisquare(3, n)
        return np.column_stack([*others, rng.standard_gamma(shapes, (n, 4))])

    laws = [stats.norm(), stats.norm(), stats.expon(), stats.chi2(3), *map(stats.gamma, shapes)]
    run, n = launch(device, traced_draw(pemc.Sampler(draw))), 2**15 if device == "cpu" else 2**22
    # Another seed, and the same seed 2³² draws later.
    found = np.hstack([run(Batch(*where, n)) for where in ((1, 0), (2, 0), (1, 2**32))])
    levels = np.array([law.cdf(column) for law, column in zip(laws * 3, found.T, strict=True)])
    assert min(stats.kstest(each, "uniform").pvalue for each in levels) > 1e-6
    assert np.abs(np.corrcoef(levels) - np.eye(len(levels))).max() < 1.1 * SIGMAS / n**0.5


@pytest.mark.parametrize(
    "function",
    [np.sort, np.sin, np.asarray, bool, lambda x: x.astype(int), lambda x: x[x > 0], np.sum],
)
def test_what_a_program_cannot_hold_is_refused(function):
    with pytest.raises((TypeError, IndexError)):
        function(traced_draw(pemc.standard_normal(2)))
