"""A Train worker's descent on a real GPU, without Ray."""

import functools

import pytest

import pemc_ray as pemc
from pemc_ray.device import why_no_cuda
from pemc_ray.training import _descent
from tests.test_released_files import queue


@pytest.mark.parametrize(
    ("problem", "recipe", "samples"),
    [
        ("gbm-asian", "tuned", 100_000),
        ("gbm-asian", "paper", 20_000),
        ("gbm-asian", "hedge", 50_000),
        (queue, "tuned", 2000),
    ],
)
def test_a_gpu_learns_what_a_cpu_does(problem, recipe, samples, tmp_path, monkeypatch):
    if reason := why_no_cuda():
        pytest.skip(reason)
    problem = pemc.define_from_function(problem) if callable(problem) else problem
    options = {"recipe": recipe, "samples": samples, "seed": 0, "workers": 0, "store": tmp_path}
    here = pemc.train(problem, **options).manifest.metrics.variance_ratio
    monkeypatch.setattr(_descent, "descend", functools.partial(_descent.descend, device="cuda"))
    there = pemc.train(problem, **options).manifest.metrics.variance_ratio
    assert there != here
    assert there == pytest.approx(here, rel=0.3)
