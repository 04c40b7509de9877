"""Every test runs in a private home and store, and no traffic leaves loopback."""

import gc
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

import pytest
from filelock import FileLock

import pemc_ray as pemc

#: Real market files, which are not ours to commit.
SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_configure(config):
    # With torch, Ray and numba loaded, each full collection walks millions of objects.
    gc.set_threshold(20_000)
    # The name is short, since Ray's sockets live under it.
    home = Path(tempfile.mkdtemp(prefix="pemc"))
    config.add_cleanup(lambda: shutil.rmtree(home, ignore_errors=True))
    # Without this file, Ray asks cloud metadata addresses where it is.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    for name in [name for name in os.environ if name.startswith(("RAY_", "AWS_"))]:
        del os.environ[name]
    os.environ.update(
        HOME=str(home),
        RAY_TMPDIR=str(home),
        PYTHONPATH=str(config.rootpath),  # A shared Ray may have begun in any test's folder.
        PEMC_STORE=str(home / "models"),
        PEMC_SHIPPED_MODELS="0",  # Tests of the shipped models turn them on.
        RAY_AUTH_TOKEN=os.urandom(32).hex(),
        RAY_USAGE_STATS_ENABLED="0",
        RAY_worker_niceness="0",  # Or the tests that run beside Ray's would starve its workers.
        RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9/",
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        GLOO_SOCKET_IFNAME="lo" if sys.platform == "linux" else "lo0",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_ACCESS_KEY_ID="testing",
        AWS_SECRET_ACCESS_KEY="testing",
        AWS_DEFAULT_REGION="us-east-1",
        NO_PROXY="*",
        # Tests run side by side, and idle threads would spin on each other's cores.
        OMP_NUM_THREADS="1",
        OPENBLAS_NUM_THREADS="1",
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for mark in item.iter_markers("slow_but_for"):
            if not any(word in item.name for word in mark.args):
                item.add_marker(pytest.mark.slow)


def pytest_unconfigure():
    if "ray" in sys.modules:
        sys.modules["ray"].shutdown()


@pytest.fixture(scope="session", autouse=True)
def _each_model_seeds_only_its_own_generators():
    """Or every replication would seed those of all the test files, as if of a library."""
    from pemc_ray.recording import _generators

    _generators._UNTOUCHED.add("tests")


@pytest.fixture(scope="session")
def shared_store(tmp_path_factory, worker_id):
    """One for all of a run's processes."""
    own = tmp_path_factory.getbasetemp()
    return (own if worker_id == "master" else own.parent) / "shared-store"


@pytest.fixture(scope="session")
def trained(shared_store):
    """Small models, each trained once and without Ray. They are current in `shared_store`."""

    from pemc_ray.problems import resolve

    def get(problem, recipe="tuned", samples=60_000):
        options = {"store": shared_store, "recipe": recipe}
        name = resolve(problem).name
        with FileLock(shared_store.with_name(f"{name}-{recipe}.lock")):
            if (shared_store / name / recipe / "history").exists():
                return pemc.load(problem, **options)
            return pemc.train(problem, samples=samples, seed=0, workers=0, **options)

    return get


@pytest.fixture
def real_file():
    def get(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is not beside the checkout")
        return SHARED_DATA / name

    return get


@pytest.fixture
def cli(capsys):
    """Runs `pemc` in this process, and gives its exit code and output."""
    from pemc_ray.cli._app import main

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return subprocess.CompletedProcess(arguments, stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def s3_server():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3_endpoint(s3_server):
    """It has a bucket named `bucket`, which any other use of moto may have cleared away."""
    urllib.request.urlopen(urllib.request.Request(f"{s3_server}/bucket", method="PUT")).close()
    return s3_server


@pytest.fixture
def closed_port():
    """A port of our own, on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]
