import contextlib
import os
import re
import subprocess
import sys

import psutil
import pytest
import ray

import pemc_ray as pemc
from pemc_ray.cluster import _internals, _placement, map_in_order
from pemc_ray.cluster._placement import Capacity, limits_of
from pemc_ray.cluster._pool import ATTEMPTS
from pemc_ray.cluster._session import connect
from tests.cluster.faults import die, first_time, hooked, on_call
from tests.evaluation.toy import good
from tests.helpers import ROOT, price

pytestmark = pytest.mark.slow

SIZES = {"paths": 20_000, "draws": 60_000}


@pytest.mark.parametrize(
    ("name", "recipe", "samples"),
    [
        ("hjm-swaption", "tuned", 60_000),
        ("heston-asian", "tuned", 60_000),
        ("hjm-swaption", "paper", 5000),
    ],
)
def test_any_number_of_workers_gives_the_same_bits(name, recipe, samples, trained):
    sizes = SIZES if recipe == "paper" else {"paths": 150_001, "draws": 3_000_001}
    results = [
        price(name, model=trained(name, recipe, samples), workers=k, **sizes) for k in (0, 1, 2)
    ]
    assert len({(result.value, result.std_error) for result in results}) == 1


def test_a_run_to_a_tolerance_repeats_on_ray(trained):
    options = {"model": trained("heston-asian"), "tolerance": 5e-3}
    assert (
        price("heston-asian", workers=2, **options).value == price("heston-asian", **options).value
    )


@pytest.mark.parametrize("role", ["before_paths", "before_draws"])
def test_a_killed_actor_costs_only_its_chunks(role, tmp_path):
    marker = tmp_path / "killed"
    problem = hooked(**{role: on_call(7, lambda: first_time(marker) and die())})
    disturbed = price(problem, model=good, workers=2, **SIZES)
    assert marker.exists()
    assert disturbed.value == price(problem, model=good, **SIZES).value


def test_a_deterministic_error_is_not_retried_and_crashes_are_retried_within_bounds(tmp_path):
    def task(action):
        with (tmp_path / action).open("a") as log:
            log.write("x")
        if action == "crash":
            die()
        raise pemc.InputError("no")

    for action, message, tries in (("raise", "^no$", 1), ("crash", "died", ATTEMPTS)):
        with pytest.raises(pemc.PemcError, match=message):
            list(map_in_order(task, [action], workers=1, address=None, seconds=1))
        assert len((tmp_path / action).read_text()) == tries


def test_work_in_flight_is_bounded_and_the_task_is_sent_once(tmp_path):
    class Task:
        def __reduce__(self):
            return lambda: (tmp_path / f"{os.getpid()}").touch(exist_ok=False) or abs, ()

    taken = []
    items = (taken.append(item) or -item for item in range(2000))
    for count, (item, result) in enumerate(
        map_in_order(Task(), items, workers=2, address=None, seconds=1)
    ):
        assert -item == result == count > len(taken) - 100
    assert count == 1999


def test_more_workers_than_can_be_placed_are_refused(tmp_path):
    with pytest.raises(pemc.InputError, match="Cannot place 9999 workers"):
        price("gbm-asian", workers=9999)
    with pytest.raises(pemc.InputError, match="Cannot place 9999 workers"):
        pemc.train("gbm-asian", store=tmp_path, samples=1000, workers=9999)


def test_the_embedded_ray_listens_on_loopback_only():
    connect()
    assert ray.is_initialized()
    ours = {child.pid for child in psutil.Process().children(recursive=True)}
    sockets = [socket for socket in psutil.net_connections("inet") if socket.pid in ours]
    addresses = {s.laddr.ip for s in sockets} | {s.raddr.ip for s in sockets if s.raddr}
    assert addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_the_embedded_ray_has_no_monitors_to_take_time_from_the_actors():
    connect()
    words = set()
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            words |= {os.path.basename(word) for word in child.cmdline()[:3]}
    assert "raylet" in words
    assert not words & {"monitor.py", "log_monitor.py"}


def test_a_job_asks_for_what_it_needs_within_what_the_cluster_allows():
    types = {
        "head": {"resources": {"CPU": 0}},
        "cpu": {"resources": {"CPU": 16}, "max_workers": 3},
        "gpu": {"resources": {"CPU": 4, "GPU": 1}, "max_workers": 2},
    }
    config = {"available_node_types": types, "head_node_type": "head", "max_workers": 4}
    assert limits_of(config) == {"CPU": 52, "GPU": 2}
    room = Capacity(cpus=0, gpus=0, max_cpus=52, max_gpus=2)
    assert [room.cpus_for(seconds) for seconds in (1, 600, 10**6)] == [1, 10, 52]


def test_a_private_ray_leaves_no_token_behind_and_can_start_again():
    code = (
        "import os, ray\nfrom pemc_ray.cluster import map_in_order\nbefore = dict(os.environ)\n"
        "for _ in 'ab':\n"
        "    print(*map_in_order(abs, [-1], workers=1, address='local', seconds=1))\n"
        "    print([k for k in os.environ.keys() - before.keys() if 'AUTH' in k])\n"
        "    ray.shutdown()"
    )
    environment = {k: v for k, v in os.environ.items() if not k.startswith("RAY_AUTH")}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=False
    )
    assert done.stdout == "(-1, 1)\n[]\n" * 2, done.stderr


def test_waiting_says_what_for(monkeypatch, caplog):
    connect()
    monkeypatch.setattr(_placement, "_QUIET_SECONDS", 0)
    never = ray.remote(resources={"absent": 1})(lambda: None).remote()
    with caplog.at_level("INFO", "pemc_ray"), pytest.raises(pemc.PemcError, match="quota"):
        _placement._answer(never, 1.5, _placement.a_node_with({"GPU": 1}))
    assert "Waiting for a node with 1 GPU free" in caplog.text


def test_the_environment_can_give_a_clusters_limits(monkeypatch):
    connect()
    monkeypatch.setattr(_placement, "is_embedded", lambda: False)
    monkeypatch.setenv("PEMC_MAX_CPUS", "640")
    assert _placement.reach(None, 100).max_cpus == 640


def test_train_waits_ten_minutes_for_each_node_that_it_loses(monkeypatch):
    from ray.train.v2._internal import exceptions
    from ray.train.v2._internal.execution import failure_handling
    from ray.train.v2.api.exceptions import ControllerError

    from pemc_ray.training import _ray_train

    monkeypatch.setattr(_ray_train, "is_embedded", lambda: False)
    policy = failure_handling.create_failure_policy(_ray_train.failure_config())
    minute = ControllerError(exceptions.WorkerGroupStartupTimeoutError(1))
    decisions = [policy.make_decision(minute).value for _ in range(100)]
    assert 44 <= decisions.index("RAISE") < 100


def test_private_calls_to_ray_are_in_one_file_and_fail_clearly(monkeypatch):
    users = [
        p.name
        for p in (ROOT / "pemc_ray").rglob("*.py")
        if re.search(r"\bray\._|\.v2\b|\._Torch", re.sub(r"pemc_ray\S*", "", p.read_text()))
    ]
    assert users == ["_internals.py"]
    monkeypatch.delattr("ray._private.services.find_bootstrap_address")
    with pytest.raises(pemc.PemcError, match=r"lacks .*find_bootstrap_address.* Install ray>="):
        _internals.started_address()
