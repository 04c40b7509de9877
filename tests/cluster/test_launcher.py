"""The real `ray submit` and the real autoscaler. `make test-cluster` gives them a namespace."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
import ray
import yaml
from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID

import pemc_ray as pemc
from pemc_ray.evaluation.execution import _ray
from tests.evaluation.toy import CALL, good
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
    monkeypatch.setattr("pemc_ray.cluster._placement._GROWING_PATIENCE", 180.0)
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


def start_autoscaler(tmp_path, **gpu_resources):
    """Version 2, as the launcher starts it, with nodes on this machine."""

    def node_type(workers, **resources):
        resources.setdefault("object_store_memory", SMALL)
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
        "provider": {
            "type": "fake_multinode",
            "head_node_id": FAKE_HEAD_NODE_ID,
            **dict.fromkeys((*switches, "launch_multiple"), True),
        },
        "available_node_types": {
            "ray.head.default": node_type(0, CPU=0),
            "cpu": node_type(2, CPU=2),
            "gpu": node_type(1, CPU=0, GPU=1, **gpu_resources),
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
    # Version 2 reads the provider's defaults from a file that Ray's wheel leaves out. The mount is
    # seen only in these tests' namespace.
    provider = Path(ray.__file__).parent / "autoscaler" / "_private" / "fake_multi_node"
    if not (provider / "example.yaml").exists():
        shutil.copy(file, shutil.copytree(provider, tmp_path / "provider") / "example.yaml")
        run("mount", "--bind", tmp_path / "provider", provider)
    fake = {
        "RAY_FAKE_CLUSTER": "1",
        "RAY_enable_autoscaler_v2": "1",
        "RAY_CLOUD_INSTANCE_ID": FAKE_HEAD_NODE_ID,
        "RAY_OVERRIDE_NODE_ID_FOR_TESTING": FAKE_HEAD_NODE_ID,
        "AUTOSCALER_UPDATE_INTERVAL_S": "1",
    }
    # The fake provider knows the head by that name and by this port.
    return start_head(6379, f"--autoscaling-config={file}", **fake)


def alive():
    return [node for node in ray.nodes() if node["Alive"]]


def test_the_autoscaler_grows_from_zero_for_paths_and_draws_and_shrinks_again(
    tmp_path, monkeypatch
):
    address, sizes = start_autoscaler(tmp_path), {"model": good, "method": "pemc", "draws": 2**22}
    monkeypatch.setattr(_ray, "_DEVICE", "cpu")
    there = price(CALL, workers=None, address=address, device="cuda", **sizes)
    assert there.value == pytest.approx(price(CALL, **sizes).value, abs=there.std_error / 100)
    assert {"CPU", "GPU"} <= {name for node in alive() for name in node["Resources"]}
    wait_for(lambda: len(alive()) == 1)
    with pytest.raises(pemc.InputError, match="at most 4 CPUs"):
        price("gbm-asian", workers=5, address=address)


def test_training_and_estimates_finish_beside_a_gpu_node_that_never_starts(
    tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr(_ray, "_GPU_START_SECONDS", 0)
    # Ray refuses to start a node with so small an object store.
    address, store = start_autoscaler(tmp_path, object_store_memory=1), tmp_path / "store"
    with caplog.at_level("INFO", "pemc_ray"):
        model = pemc.train("hjm-swaption", store=store, samples=50_000, address=address)
        result = price("hjm-swaption", model=model, method="pemc", workers=None, address=address)
    assert result.value == price("hjm-swaption", model=model, method="pemc").value
    assert "only device cuda waits" in caplog.text
    assert "none came before the work was done" in caplog.text
    assert not any(node["Resources"].get("GPU") for node in ray.nodes())


def test_the_pipelines_run_by_ray_job_submit_on_a_cluster_that_grows_unseen(tmp_path):
    """As on KubeRay, the head has no CPUs, no monitor and no file. We play the autoscaler."""
    environment = os.environ | {"PEMC_STORE": str(tmp_path), "PATH": f"{BIN}:/usr/bin:/bin"}
    start = BIN / "ray", "start", f"--object-store-memory={SMALL}"
    head = "--head", "--num-cpus=0", "--no-monitor", "--dashboard-host=127.0.0.1", "--port=6382"
    run(*start, *head, env=environment)
    job, address = (BIN / "ray", "job"), "--address=http://127.0.0.1:8265"
    wait_for(lambda: not subprocess.run([*job, "list", address], check=False).returncode)
    submit = *job, "submit", address, "--working-dir", ROOT / "pipelines", "--", "python"
    with ThreadPoolExecutor() as pool:
        training = pool.submit(run, *submit, "train_hjm.py", "--samples=20000")
        wait_for(lambda: training.done() or list(tmp_path.glob(".probe-*")))
        # The node needs a folder of its own for the job's files, or it would replace the head's.
        own = "mount -t tmpfs none $RAY_TMPDIR/ray/session_latest/runtime_resources"
        join = f"{' '.join(map(str, start))} --address=127.0.0.1:6382 --num-cpus=2"
        run("unshare", "--mount", "bash", "-c", f"{own} && {join}", env=environment)
        assert "is now current" in training.result()
    version = pemc.load("hjm-swaption", store=tmp_path).version
    assert version in run(*submit, "evaluate.py", "--method=pemc")


def test_a_node_with_other_code_is_refused(tmp_path):
    caches = shutil.ignore_patterns("__pycache__")  # Other tests may be writing there.
    shutil.copytree(ROOT / "pemc_ray", tmp_path / "pemc_ray", ignore=caches)
    with (tmp_path / "pemc_ray" / "core" / "_types.py").open("a") as file:
        file.write("EDITED = True\n")
    address = start_head(6383)
    # In this node's own view of the disk, the edited copy lies where the package does.
    join = f"{BIN}/ray start --address={address} --num-cpus=2 --object-store-memory={SMALL}"
    run(
        "unshare",
        "--mount",
        "bash",
        "-c",
        f"mount --bind {tmp_path}/pemc_ray {ROOT}/pemc_ray && {join}",
    )
    with pytest.raises(pemc.InputError, match="not the driver's code"):
        price("hjm-swaption", workers=1, address=address)
    with pytest.raises(pemc.InputError, match="not the driver's code"):
        pemc.train("hjm-swaption", store=tmp_path / "store", samples=1000, address=address)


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
