"""Several Ray nodes on this machine, one of them with a logical GPU."""

import contextlib
import dataclasses
import functools
import inspect
import logging
import math
import time

import numpy as np
import psutil
import pytest
import ray
from ray.cluster_utils import Cluster

import pemc_ray as pemc
from pemc_ray.cluster import Pool
from pemc_ray.evaluation import Job, Options
from pemc_ray.evaluation.execution import _ray
from tests.cluster.faults import die, first_time, hooked, is_actor, on_call
from tests.evaluation.toy import CALL, good
from tests.helpers import price, wait_for

pytestmark = pytest.mark.slow
SIZES = {"paths": 40_000, "draws": 80_000}


@pytest.fixture(scope="module")
def cluster():
    ray.shutdown()
    nodes = Cluster()
    small = {"object_store_memory": 100 * 2**20}
    nodes.add_node(num_cpus=0, include_dashboard=False, **small)
    for resources in ({"num_cpus": 1}, {"num_cpus": 1}, {"num_cpus": 0, "num_gpus": 1}):
        nodes.add_node(**resources, **small)
    yield nodes
    ray.shutdown()
    nodes.shutdown()


@pytest.fixture
def on_the_gpu(cluster, monkeypatch, tmp_path):
    """Prices with the device "cpu" as the GPU. CPU actors wait until it has made `lead` draws.

    `act` runs there at each chunk, and `on_its_host` at its host's batches. `gap` is added to g.
    """
    monkeypatch.setattr(_ray, "_DEVICE", "cpu")
    monkeypatch.setattr(_ray, "_GPU_START_SECONDS", 0)
    monkeypatch.setattr("pemc_ray.cluster._placement._PATIENCE", 300.0)

    def run(act, lead=2**21, device="cuda", on_its_host=None, gap=0.0):
        made = []

        def g(theta, x):
            if not is_actor():
                return good(theta, x)
            if isinstance(x, np.ndarray):
                if not ray.get_gpu_ids():
                    wait_for((tmp_path / "led").exists)
                elif on_its_host:
                    on_its_host()
                return good(theta, x)
            from pemc_ray.evaluation.sampling import DeviceWorker

            # A warm actor still has the last test's.
            real = inspect.unwrap(DeviceWorker.run)

            @functools.wraps(real)
            def watched(worker, term, chunk):
                made.append(term.chunk_size)
                if sum(made) >= lead:
                    (tmp_path / "led").touch()
                started, _ = time.perf_counter(), act()
                tally = real(worker, term, chunk)
                return dataclasses.replace(tally, seconds=time.perf_counter() - started)

            DeviceWorker.run = watched
            return good(theta, x) + gap

        sizes = {"method": "pemc", "paths": 40_000, "draws": 2**23, "model": g}
        there = price(CALL, workers=None, address=cluster.address, device=device, **sizes)
        return there, price(CALL, **sizes)

    return run


def dawdle(seconds):
    return lambda: time.sleep(seconds)


@pytest.mark.parametrize(
    "options",
    [{"act": dawdle(0.02)}, {"act": dawdle(0), "device": "auto", "on_its_host": dawdle(0.5)}],
    ids=["a slow one that is needed", "one that beats its host"],
)
def test_the_gpu_and_the_cpus_share_the_draws(options, on_the_gpu):
    there, here = on_the_gpu(**options)
    assert there.value == pytest.approx(here.value, abs=here.std_error / 100)
    assert "A GPU made" in there.notes[-1]


def release_the_cpus_when_the_gpu_goes(tmp_path, monkeypatch):
    def release(_):
        (tmp_path / "led").touch()
        return True

    monkeypatch.setattr(logging.getLogger("pemc_ray.cluster._pool"), "filters", [release])


def test_auto_sends_away_a_gpu_slower_than_a_core(on_the_gpu, tmp_path, caplog, monkeypatch):
    release_the_cpus_when_the_gpu_goes(tmp_path, monkeypatch)
    there, here = on_the_gpu(dawdle(0.5), lead=math.inf, device="auto")
    assert there.value == here.value
    assert "more slowly than one CPU core" in caplog.text


@pytest.mark.parametrize(("seconds", "wanted"), [(15, False), (50, False), (70, True)])
def test_auto_wants_a_gpu_only_for_work_that_repays_its_start(seconds, wanted, cluster):
    job, options = Job(CALL, "tuned", good), Options(seed=0, workers=2, address=cluster.address)
    actors = _ray.Actors(job.at(CALL.theta()), options, seconds)
    with contextlib.closing(actors.pool):
        actors.pool.width()
        assert actors._wants_a_gpu() == wanted


@pytest.mark.parametrize("fault", [die, lambda: time.sleep(10**6)], ids=["dies", "hangs"])
def test_a_gpu_that_fails_holds_nothing_up(fault, on_the_gpu):
    there, here = on_the_gpu(fault, lead=0)
    assert there.value == here.value


def test_a_needed_gpu_that_has_died_is_not_waited_for_again(cluster, monkeypatch):
    class Task:
        def why_no_gpu(self):
            return None

        def __call__(self, item):
            return die() if ray.get_gpu_ids() else item

    monkeypatch.setattr("pemc_ray.cluster._placement._PATIENCE", 300.0)
    with contextlib.closing(Pool(Task(), 1, cluster.address, 1.0)) as pool:
        pool.add_gpu(needed=True)
        wait_for(lambda: list(pool.map([], [0])) and pool._gpu_fault)
        pool.add_gpu(needed=True)
        assert list(pool.map([], [1, 2])) == [(1, 1), (2, 2)]


def test_a_gpu_whose_g_differs_makes_no_draws(on_the_gpu, caplog, tmp_path, monkeypatch):
    release_the_cpus_when_the_gpu_goes(tmp_path, monkeypatch)
    there, here = on_the_gpu(dawdle(0), lead=math.inf, gap=1e-4)
    assert (there.value, "differ" in caplog.text) == (here.value, True)


def test_a_gpu_that_torch_cannot_use_is_explained(cluster, tmp_path, caplog):
    options = {"workers": None, "address": cluster.address}
    with pytest.raises(pemc.InputError, match=r"GPU cannot be used: .*CUDA"):
        price(CALL, model=good, method="pemc", device="cuda", **options)
    with pytest.raises(pemc.InputError, match=r"cannot use a GPU: .*CUDA"):
        pemc.train("gbm-asian", store=tmp_path, samples=1000, device="cuda", **options)


def test_what_cannot_use_a_gpu_never_asks_for_one(cluster, trained, monkeypatch):
    monkeypatch.delattr(Pool, "add_gpu")
    options = {"workers": None, "address": cluster.address, "method": "pemc"}
    assert price(CALL, model=good, **options).draws  # It is too short.
    monkeypatch.setattr(_ray, "_GPU_START_SECONDS", 0)
    for more in ({"model": trained(CALL)}, {"model": good, "device": "cpu"}):
        assert price(CALL, **options, **more).draws
    with pytest.raises(pemc.InputError, match="not a network"):
        price(CALL, model=trained(CALL), device="cuda", **options)


def test_a_killed_node_changes_nothing(cluster, tmp_path):
    def kill_my_node():
        if first_time(tmp_path / "killed"):
            raylet = next(p for p in psutil.Process().parents() if p.name() == "raylet")
            raylet.kill()  # One that this test's cluster started.
            die()

    problem = hooked(on_call(9, kill_my_node))
    disturbed = price(problem, model=good, workers=2, address=cluster.address, **SIZES)
    wait_for(lambda: not all(node["Alive"] for node in ray.nodes()))
    assert disturbed.value == price(problem, model=good, **SIZES).value
