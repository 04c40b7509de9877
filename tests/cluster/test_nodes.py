"""Several Ray nodes on this machine, one of them with a logical GPU."""

import psutil
import pytest
import ray
from ray.cluster_utils import Cluster

from tests.cluster.faults import die, first_time, hooked, on_call
from tests.evaluation.toy import good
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


def after_the_gpu_starts(marker, action=None):
    """Hooks under which paths wait for the GPU actor, so that the draws are left to it."""

    def before_draws():
        if ray.get_gpu_ids():
            marker.touch()
            if action:
                action()

    return {"before_paths": lambda: wait_for(marker.exists), "before_draws": before_draws}


def test_a_killed_predictor_actor_changes_nothing(cluster, tmp_path):
    kill = on_call(9, lambda: first_time(tmp_path / "killed") and die())
    problem = hooked(**after_the_gpu_starts(tmp_path / "gpu", kill))
    disturbed = price(problem, model=good, workers=None, address=cluster.address, **SIZES)
    assert (tmp_path / "killed").exists()
    assert disturbed.value == price(problem, model=good, **SIZES).value


def test_a_gpu_whose_g_differs_is_caught_and_its_draws_are_made_again(cluster, tmp_path, caplog):
    def g(theta, x):
        return good(theta, x) + 1e-4 * (ray.is_initialized() and len(ray.get_gpu_ids()))

    problem = hooked(**after_the_gpu_starts(tmp_path / "gpu"))
    result = price(problem, model=g, workers=None, address=cluster.address, **SIZES)
    assert "differ" in caplog.text
    assert result.value == price(problem, model=g, **SIZES).value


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
