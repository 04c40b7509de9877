"""The GPU actor's code, on a GPU if there is one."""

import collections
import dataclasses
import functools
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import pemc_ray as pemc
from pemc_ray.core import Purpose
from pemc_ray.device import _trace, why_no_cuda
from pemc_ray.evaluation import Job, Options, make_job
from pemc_ray.evaluation.execution import Executor
from pemc_ray.evaluation.inference import Trial
from pemc_ray.evaluation.methods import PEMC
from pemc_ray.evaluation.sampling import DeviceWorker, Worker, why_not_on_a_device
from pemc_ray.problems import resolve
from tests.evaluation.toy import CALL, good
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
    ("name", "values"),
    [
        ("hjm-swaption", {}),
        ("hjm-swaption", {"settlement": "cash"}),
        ("gbm-asian", {}),
        ("heston-asian", {}),
        ("ambulance-diversion", {}),
    ],
)
def test_each_cell_of_a_chunk_agrees_with_the_kernels(name, values, job, device):
    worker, term = draws(own := job(name, values), 3 * 2**20 + 1000)
    other = DeviceWorker(own, 0, device)
    for chunk in (0, term.chunks - 1):
        here, there = worker.run(term, chunk), other.run(term, chunk)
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
def test_the_devices_own_random_numbers_give_the_same_mean(
    name, values, recipe, sobol, job, device
):
    worker, term = draws(own := job(name, values, recipe), 2**14, sobol)
    other = DeviceWorker(own, 0, device)
    here, there = (
        term.mean(sum((each.run(term, i) for i in range(1, term.chunks)), each.run(term, 0)))
        for each in (worker, other)
    )
    assert abs(here.value - there.value) < SIGMAS * np.hypot(here.std_error, there.std_error)
    assert np.hypot(other.gap.mean, other.gap.rms) < 1e-5 * abs(here.value)


@pytest.mark.parametrize(
    ("name", "bump"), [("gbm-asian", {"spot": 101}), ("hjm-swaption", {"f0": 0.021})]
)
def test_a_greeks_legs_share_their_draws(name, bump, job, device):
    own = job(name, recipe="tuned" if name == "gbm-asian" else "paper")
    legs = ((1.0, own.problem.theta(bump)), (-1.0, own.theta))
    worker, term = draws(own := dataclasses.replace(own, legs=legs), 4096)
    there, here = DeviceWorker(own, 0, device).run(term, 0).f, worker.run(term, 0).f
    assert (there.mean, there.rms) == pytest.approx((here.mean, here.rms), 1e-3)


def test_rounding_costs_no_draws_and_joins_the_interval(job, device):
    """This problem's error is at the limit of float32, so its interval is the easiest to spoil."""
    worker, term = draws(own := job("hjm-swaption"), 2**24)
    here, there = (each.run(term, 0) for each in (worker, DeviceWorker(own, 0, device)))
    (estimator,) = PEMC.estimators(worker.samplers)
    paths = dataclasses.replace(worker.samplers.term(estimator.paths, Purpose.PATHS), count=256)
    without, beside = (
        Trial(estimator, (paths, term), (worker.run(paths, 0), tally)).resolution
        for tally in (here, there)
    )
    assert without < beside < 1.1 * without
    assert abs(there.f.mean - here.f.mean) < without


def differing(gap):
    def g(theta, x):
        return good(theta, x) + (0 if isinstance(x, np.ndarray) else gap)

    return Job(CALL, "tuned", g).at(CALL.theta())


def test_a_small_gap_in_g_is_taken_off_and_a_large_one_is_refused_before_any_draw(device):
    worker, term = draws(own := differing(5e-6), 2**18)
    there = DeviceWorker(own, 0, device).run(term, 0)
    assert there.f.mean == pytest.approx(worker.run(term, 0).f.mean, abs=2e-7)
    with pytest.raises(pemc.PemcError, match="differ from the CPUs'"):
        DeviceWorker(differing(1e-4), 0, device)
    with pytest.raises(pemc.SimulationError, match="finite"):
        DeviceWorker(differing(np.nan), 0, device)


class Counting(TorchDispatchMode):
    """Operations, and the bytes that they read and write."""

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_dispatch__(self, operation, _, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        tensors = [t for t in tree_leaves((arguments, result)) if isinstance(t, torch.Tensor)]
        moved = 0 if operation.is_view else sum(tensor.nbytes for tensor in tensors)
        self.counts.update(operations=1, bytes=moved)
        return result


def test_a_draw_moves_few_bytes_and_the_hosts_work_does_not_grow_with_the_batch(job, kernel_device):
    """The kernel's own traffic is the tensor that it fills, which is counted where it is made."""
    worker, counts = DeviceWorker(own := job("shifted-hjm-swaption"), 0, kernel_device), []
    for size in (2**8, 2**8, 2**13):
        term = dataclasses.replace(draws(own, 32 * size)[1], division=(size, size))
        with Counting() as mode:
            worker.run(term, 1)
        counts.append(mode.counts)
    assert counts[1]["operations"] == counts[2]["operations"]
    assert 8 < (counts[2]["bytes"] - counts[1]["bytes"]) / (2**13 - 2**8) <= 112


@pytest.mark.parametrize(
    ("name", "recipe"),
    [
        ("shifted-hjm-swaption", "tuned"),
        ("heston-lookback", "tuned"),
        ("heston-lookback", "paper"),
        ("heston-asian", "paper"),
    ],
)
def test_the_devices_draws_pass_the_check(name, recipe, monkeypatch, kernel_device):
    monkeypatch.setattr("pemc_ray.evaluation.pilots._soundness._FULL", (8192, 0.2))
    found = pemc.check(name, recipe=recipe, seed=0, device=kernel_device)
    assert (found.faults, found.warnings) == ((), ())


def lost(*_):
    raise RuntimeError("CUDA error: an illegal memory access")


@pytest.mark.parametrize(
    ("name", "fault", "message"),
    [
        (
            "pilots._soundness.traced_draw",
            lambda law: 1.5 * _trace.traced_draw(law),
            "and draws on cpu",
        ),
        (
            "pilots._soundness.traced_draw",
            lambda law: np.log(_trace.traced_draw(law)),
            "not all finite",
        ),
        ("launcher", lost, "failed: CUDA error"),
    ],
)
def test_the_check_of_a_device_can_fail(name, fault, message, monkeypatch):
    monkeypatch.setattr(f"pemc_ray.{'evaluation' if '.' in name else 'device'}.{name}", fault)
    assert message in pemc.check(CALL, seed=0, device="cpu").faults[0]


@pytest.mark.parametrize(
    ("inputs", "found"),
    [
        (lambda x: x * (1 if isinstance(x, np.ndarray) else 1.001), "faults"),
        (lambda x: np.sin(x), "warnings"),
    ],
)
def test_the_check_tells_of_inputs_that_differ_or_stay_on_the_host(inputs, found):
    tuned = CALL.recipes["tuned"]
    recipe = dataclasses.replace(
        tuned, couple=lambda theta: dataclasses.replace(tuned.couple(theta), inputs=inputs)
    )
    check = pemc.check(dataclasses.replace(CALL, recipes={"tuned": recipe}), seed=0, device="cpu")
    assert (check.passed, "on cpu" in getattr(check, found)[0]) == (found == "warnings", True)


def test_a_g_that_needs_the_host_keeps_its_draws_there():
    own = Job(CALL, "tuned", lambda _, x: np.interp(x[:, 0], [0, 1], [0, 1])).at(CALL.theta())
    assert "need the host" in why_not_on_a_device(own, draws(own, 4096)[1])


def test_the_driver_asks_for_a_gpu_without_loading_torch(monkeypatch):
    """That takes seconds, in which every CPU actor would be idle."""
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")
    code = """if True:
        import sys
        from pemc_ray.evaluation import Options, make_job
        from pemc_ray.evaluation.sampling import PAYOFFS, Term, why_not_on_a_device
        from pemc_ray.problems import resolve
        job = make_job(problem := resolve("hjm-swaption"), Options()).at(problem.theta())
        print(why_not_on_a_device(job, Term(PAYOFFS, 1, 0)), "torch" in sys.modules)
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "None False\n"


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


def test_greeks_send_their_draws_to_an_executor_for_a_gpu(monkeypatch):
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")
    asked = {"names": ["delta", "gamma"], "paths": 2048, "seed": 1}
    with pytest.raises(pemc.InputError, match="no draws for a GPU"):
        pemc.greeks("gbm-asian", method="sobol", device="cuda", **asked)
    monkeypatch.setattr(
        "pemc_ray.evaluation.risk._run.Executor",
        lambda job, options: Executor(job, dataclasses.replace(options, device="cpu", workers=0)),
    )
    here, there = (
        pemc.greeks("gbm-asian", method="pemc", **asked, **where)
        for where in ({"workers": 0}, {"device": "cuda"})
    )
    for name, greek in here.items():
        assert there[name].value == pytest.approx(greek.value, abs=greek.half_width)
