"""The real `ray submit` and the real autoscaler. `make test-cluster` gives them a namespace."""

import contextlib
import os
import socket
import subprocess
import sys
import uuid
from pathlib import Path

import psutil
import pytest
import ray
import yaml

import pemc_ray as pemc
from tests.cluster.faults import hooked
from tests.evaluation.toy import good
from tests.helpers import ROOT, price, wait_for

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.skipif(not os.environ.get("PEMC_ISOLATED"), reason="run by `make test-cluster`"),
]
BIN = Path(sys.executable).parent
SMALL = 200 * 2**20


def run(*command, **options):
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=900, check=False, **options
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture(autouse=True)
def own_processes(monkeypatch):
    """Ends, by id, what the test has started. In this namespace nothing else starts processes."""
    monkeypatch.delenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")  # It forbids a second node.
    before = set(psutil.pids())
    yield
    ray.shutdown()
    for pid in set(psutil.pids()) - before:
        with contextlib.suppress(psutil.NoSuchProcess):
            psutil.Process(pid).kill()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_ray_submit_trains_over_ssh_and_a_model_lands_in_the_store(tmp_path):
    (home := tmp_path / "home").mkdir()
    for key in ("host", "user"):
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / key)
    passed = [name for name in os.environ if name.startswith(("RAY_", "GLOO_", "AWS_"))]
    exports = {name: os.environ[name] for name in passed if name != "RAY_AUTH_TOKEN"}
    exports |= {
        "PATH": f"{BIN}:/usr/bin:/bin",
        "PYTHONPATH": home / "site",
        "PEMC_STORE": tmp_path / "store",
    }
    (home / ".bashrc").write_text("".join(f"export {k}={v}\n" for k, v in exports.items()))
    settings = {
        "ListenAddress": "127.0.0.1",
        "AuthorizedKeysFile": tmp_path / "user.pub",
        "PasswordAuthentication": "no",
        "StrictModes": "no",
        "UsePAM": "yes",
        "PidFile": "none",
        "SetEnv": f"HOME={home}",
    }
    Path("/run/sshd").mkdir(exist_ok=True)
    options = [f"-o{name}={value}" for name, value in settings.items()]
    run("/usr/sbin/sshd", "-f", "/dev/null", "-h", tmp_path / "host", *options)
    wait_for(lambda: listens(22))

    real = yaml.safe_load((ROOT / "cluster.yaml").read_text())
    start = "ray start --head --port=6379 --num-cpus=2 --include-dashboard=false"
    config = {name: real[name] for name in ("file_mounts", "rsync_exclude", "rsync_filter")} | {
        "cluster_name": uuid.uuid4().hex,
        "provider": {"type": "local", "head_ip": "127.0.0.1", "worker_ips": []},
        "auth": {"ssh_user": "root", "ssh_private_key": str(tmp_path / "user")},
        "setup_commands": [
            "pip install -q --no-deps --no-index --no-build-isolation -t ~/site ~/pemc-ray"
        ],
        "head_start_ray_commands": [f"{start} --object-store-memory={SMALL}"],
        "worker_start_ray_commands": [],
    }
    (file := tmp_path / "local.yaml").write_text(yaml.safe_dump(config))
    environment = {k: v for k, v in os.environ.items() if k != "RAY_AUTH_TOKEN"}
    submit = [BIN / "ray", "submit", file, "pipelines/train_hjm.py"]
    log = run(*submit, "--start", "--", "--samples=100000", cwd=ROOT, env=environment)
    assert "Joining the Ray cluster" in log
    assert (home / "site" / "pemc_ray").is_dir()
    assert (
        pemc.estimate("hjm-swaption", store=tmp_path / "store", method="pemc", paths=999).rho > 0.99
    )
    failed = subprocess.run(
        [*submit, "--", "--recipe=absent"], cwd=ROOT, env=environment, check=False
    )
    assert failed.returncode != 0


def start_head(port, *flags, **environment):
    common = [
        f"--port={port}",
        "--num-cpus=0",
        "--include-dashboard=false",
        f"--object-store-memory={SMALL}",
    ]
    run(BIN / "ray", "start", "--head", *common, *flags, env=os.environ | environment)
    return f"127.0.0.1:{port}"


def test_the_autoscaler_grows_from_zero_for_paths_draws_and_training_and_shrinks_again(tmp_path):
    def node_type(workers, **resources):
        resources["object_store_memory"] = SMALL
        return {"resources": resources, "node_config": {}, "min_workers": 0, "max_workers": workers}

    switches = ("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check")
    commands = (
        "initialization",
        "setup",
        "head_setup",
        "worker_setup",
        "head_start_ray",
        "worker_start_ray",
    )
    config = {f"{name}_commands": [] for name in commands} | {
        "cluster_name": "fake",
        "provider": {"type": "fake_multinode", **dict.fromkeys(switches, True)},
        "available_node_types": {
            "ray.head.default": node_type(0, CPU=0),
            "cpu": node_type(2, CPU=2),
            "gpu": node_type(1, CPU=0, GPU=1),
        },
        "head_node_type": "ray.head.default",
        "max_workers": 3,
        "upscaling_speed": 10,
        "idle_timeout_minutes": 0.2,
        "auth": {},
        "docker": {},
        "file_mounts": {},
        "cluster_synced_files": [],
        "file_mounts_sync_continuously": False,
        "rsync_exclude": [],
        "rsync_filter": [],
    }
    (file := tmp_path / "fake.yaml").write_text(yaml.safe_dump(config))
    fake = {
        "RAY_FAKE_CLUSTER": "1",
        "RAY_enable_autoscaler_v2": "0",
        "AUTOSCALER_UPDATE_INTERVAL_S": "1",
    }
    # The fake provider knows the head by that name and by this port.
    address = start_head(6379, f"--autoscaling-config={file}", **fake)

    def note_the_node():
        if ray.get_gpu_ids():
            (tmp_path / "gpu").write_text(ray.get_runtime_context().get_node_id())

    def alive():
        return [node for node in ray.nodes() if node["Alive"]]

    problem = hooked(lambda: wait_for((tmp_path / "gpu").exists), note_the_node)
    sizes = {"model": good, "paths": 40_000, "draws": 80_000}
    assert (
        price(problem, workers=None, address=address, **sizes).value
        == price(problem, **sizes).value
    )
    assert [n["NodeID"] for n in alive() if n["Resources"].get("GPU")] == [
        (tmp_path / "gpu").read_text()
    ]
    assert any(node["Resources"].get("CPU") for node in alive())
    wait_for(lambda: len(alive()) == 1)

    model = pemc.train(
        "heston-lookback", store=tmp_path / "store", samples=200_000, address=address
    )
    assert model.manifest.metrics.variance_ratio > 5
    wait_for(lambda: len(alive()) == 1)
    with pytest.raises(pemc.InputError, match="at most 4 CPUs"):
        price("gbm-asian", workers=5, address=address)


def test_a_node_gets_the_users_code_but_a_store_that_it_cannot_see_is_refused(tmp_path):
    address = start_head(6381)
    join = f"{BIN}/ray start --address={address} --num-cpus=2 --object-store-memory={SMALL}"
    (private := tmp_path / "private").mkdir()
    run("unshare", "--mount", "bash", "-c", f"mount -t tmpfs none {private} && {join}")
    (private / "sibling.py").write_text("def payoff(theta, z):\n    return z[:, 0] ** 2\n")
    (private / "mine.py").write_text(
        "import pemc_ray, sibling\n"
        "problem = pemc_ray.define_from_normals('mine', [], sibling.payoff, shape=1)\n"
    )
    problem = f"{private}/mine.py:problem"
    assert price(problem, workers=1, address=address).value == price(problem).value
    with pytest.raises(pemc.InputError, match=r"Not every node .* s3://"):
        pemc.train(problem, store=private / "store", address=address)
