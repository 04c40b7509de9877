"""The GPU actor's code, on torch's CPU and meta devices."""

import collections
import dataclasses
import functools
import warnings

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import pemc_ray as pemc
from pemc_ray.core import Purpose, stream
from pemc_ray.device import DeviceRng, sobol_normals, why_no_cuda
from pemc_ray.evaluation import Job, Options, make_job
from pemc_ray.evaluation.methods import PEMC
from pemc_ray.evaluation.sampling import DeviceWorker, Worker, why_not_on_a_device
from pemc_ray.kernels import scramble_keys, scrambled_normals
from pemc_ray.problems import resolve
from tests.evaluation.toy import CALL
from tests.helpers import SIGMAS, price


def draws(job, count, sobol=True):
    worker = Worker(job, 0)
    (estimator,) = PEMC.estimators(worker.samplers)
    term = worker.samplers.term(estimator.draws, Purpose.DRAWS, sobol=sobol)
    return worker, dataclasses.replace(term, count=count)


@pytest.fixture
def job(monkeypatch, trained):
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")

    def get(name, values=None, recipe="tuned"):
        problem, model = resolve(name), None
        if name.startswith("heston") or recipe != "tuned":
            model = trained(name, recipe, 60_000 if recipe == "tuned" else 5000)
        return make_job(problem, Options(recipe=recipe, model=model)).at(problem.theta(values))

    return get


@pytest.mark.parametrize(
    ("net", "start", "n"), [(1, 0, 30), (8, 32, 27), (4096, 6144, 2048), (2**32, 2**32 + 2**31, 64)]
)
def test_sobol_points_are_the_kernels(net, start, n):
    keys = scramble_keys(stream(0, Purpose.DRAWS), 30, 7)
    there = sobol_normals(keys, net, start, n, torch.device("cpu"))
    np.testing.assert_allclose(there, scrambled_normals(keys, net, start, n), atol=5e-6)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("hjm-swaption", {}),
        ("hjm-swaption", {"settlement": "cash"}),
        ("gbm-asian", {}),
        ("heston-asian", {}),
        ("ambulance-diversion", {}),
    ],
)
def test_each_cell_of_a_chunk_agrees_with_the_kernels(name, values, job):
    worker, term = draws(own := job(name, values), 3 * 2**20 + 1000)
    device = DeviceWorker(own, 0, "cpu")
    for chunk in (0, term.chunks - 1):
        here, there = worker.run(term, chunk), device.run(term, chunk)
        size = 2e-6 * (abs(here.f.mean) + here.f.rms)
        np.testing.assert_allclose(there.cells, here.cells, atol=size * term.cell)
        assert dataclasses.astuple(there.f) == pytest.approx(dataclasses.astuple(here.f), 1e-3)


@pytest.mark.parametrize(
    ("name", "values", "recipe", "sobol"),
    [
        ("shifted-hjm-swaption", {}, "tuned", True),
        ("gbm-asian", {"fixings": 12}, "tuned", True),
        ("gbm-asian", {}, "tuned", False),
        ("hjm-swaption", {}, "paper", False),
    ],
)
def test_draws_from_torchs_generator_have_the_same_mean(name, values, recipe, sobol, job):
    worker, term = draws(own := job(name, values, recipe), 2**14, sobol)
    device = DeviceWorker(own, 0, "cpu")
    here, there = (
        term.mean(sum((each.run(term, i) for i in range(1, term.chunks)), each.run(term, 0)))
        for each in (worker, device)
    )
    assert abs(here.value - there.value) < SIGMAS * np.hypot(here.std_error, there.std_error)
    assert np.abs(device.gaps()).mean() < 1e-5 * abs(here.value)


def test_a_greeks_legs_share_their_draws(job):
    own = job("gbm-asian")
    legs = ((1.0, own.problem.theta({"spot": 101})), (-1.0, own.theta))
    worker, term = draws(own := dataclasses.replace(own, legs=legs), 4096)
    assert DeviceWorker(own, 0, "cpu").run(term, 0).f.mean == pytest.approx(
        worker.run(term, 0).f.mean, 1e-4
    )


class Counting(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_dispatch__(self, operation, _, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        self.counts["operations"] += 1
        if operation is torch.ops.aten._to_copy.default and result.device != arguments[0].device:
            self.counts["transfers"] += 1
            self.counts["numbers"] += result.numel()
        return result


@pytest.mark.parametrize("name", ["hjm-swaption", "shifted-hjm-swaption", "gbm-asian"])
def test_the_hosts_work_does_not_grow_with_the_batch(name, job):
    """Nothing can come back from the meta device, so `run`'s one copy is the only one."""
    device, counts = DeviceWorker(own := job(name), 0, "meta"), []
    for size in (2**16, 2**16, 2**24):
        term = dataclasses.replace(draws(own, 32 * size)[1], division=(size, size))
        with Counting() as mode:
            ((_, n, sums),) = device.sums(term, 1)
        assert (n, len(sums)) == (size, 4 + 8)
        assert mode.counts.pop("numbers") < 0.03 * 2**24
        counts.append(mode.counts)
    assert counts[1] == counts[2]
    assert counts[1]["transfers"] > 0


@pytest.mark.parametrize(
    ("name", "recipe"),
    [
        ("shifted-hjm-swaption", "tuned"),
        ("heston-lookback", "tuned"),
        ("heston-lookback", "paper"),
        ("heston-asian", "paper"),
    ],
)
def test_the_devices_draws_pass_the_check(name, recipe, monkeypatch):
    monkeypatch.setattr("pemc_ray.evaluation._check._FULL", (8192, 0.2))
    assert pemc.check(name, recipe=recipe, seed=0, device="cpu").faults == ()
    law = "pemc_ray.device._random.DeviceRng.standard_normal"
    real = DeviceRng.standard_normal
    monkeypatch.setattr(law, lambda *arguments: 1.5 * real(*arguments))
    assert "draws on cpu" in pemc.check(name, recipe=recipe, seed=0, device="cpu").faults[0]


def test_a_g_that_needs_the_host_keeps_its_draws_there():
    own = Job(CALL, "tuned", lambda _, x: np.interp(x[:, 0], [0, 1], [0, 1])).at(CALL.theta())
    assert "need the host" in why_not_on_a_device(own, draws(own, 4096)[1])


def test_an_old_driver_is_named(monkeypatch):
    def is_available():
        warnings.warn("The NVIDIA driver on your system is too old", stacklevel=1)

    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    assert "CUDA 13.0: The NVIDIA driver on your system is too old" in why_no_cuda()


@pytest.mark.parametrize(
    ("part", "precision"),
    [("", "tf32"), ("cuda.matmul.", "tf32"), ("mkldnn.matmul.", "bf16"), ("cudnn.conv.", "ieee")],
)
def test_torchs_precision_settings_change_nothing(part, precision, trained):
    options = {"model": trained("hjm-swaption", "paper", 5000), "method": "pemc", "paths": 256}
    before = price("hjm-swaption", **options).value
    owner = functools.reduce(getattr, part.split(".")[:-1], torch.backends)
    was, owner.fp32_precision = owner.fp32_precision, precision
    try:
        assert (price("hjm-swaption", **options).value, owner.fp32_precision) == (before, precision)
    finally:
        owner.fp32_precision = was
