import os
import signal
import subprocess
import sys

import psutil
import pytest
import ray

import pemc_ray as pemc
from tests.cluster.faults import living
from tests.helpers import ROOT, price, wait_for

pytestmark = pytest.mark.slow


def start_training(store, *flags):
    command = [sys.executable, ROOT / "pipelines" / "train_hjm.py", "--store", store, *flags]
    return subprocess.Popen(
        [*command, "--samples=200000"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A background job inherits a shell's deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=["killed", "ctrl-c"])
def test_a_lost_driver_leaves_no_process_and_no_version_and_resumes_by_name(stop, tmp_path):
    driver = start_training(tmp_path, "--run-name", "night")
    try:
        wait_for(lambda: driver.poll() or list(tmp_path.glob("*/*/runs/night/checkpoint.*")))
        assert driver.poll() is None, driver.stderr.read()
        children = psutil.Process(driver.pid).children(recursive=True)
        if stop == signal.SIGKILL:  # Train's controller hangs, as it now and then does unaided.
            next(p for p in living(children) if "TrainController" in p.name()).suspend()
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if stop == signal.SIGINT else os.kill)(driver.pid, stop)
        log = driver.communicate(timeout=120)[1]
    finally:
        driver.kill()
    assert driver.returncode in (-9, 130), log
    assert "Traceback" not in log
    wait_for(lambda: not living(children), 90)
    assert not list(tmp_path.rglob("versions/*"))
    here = ["--workers=0"] * (stop == signal.SIGINT)  # Once on Ray is enough.
    again = start_training(tmp_path, "--run-name", "night", *here)
    assert "Resuming run night" in again.communicate(timeout=600)[1]
    assert pemc.load("hjm-swaption", store=tmp_path).manifest.metrics.variance_ratio > 1e4


WAITS = """
import time, ray
from pemc_ray.cluster import reach

reach("local", 1)
ray.get(ray.remote(lambda: None).remote())
print(flush=True)
ray.get(ray.remote(lambda: time.sleep(600)).remote())
"""


def test_sigterm_is_no_crash_and_ray_has_gone_when_the_driver_has():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WAITS], **pipes) as driver:
        driver.stdout.readline()
        children = psutil.Process(driver.pid).children(recursive=True)
        assert "raylet" in {child.name() for child in living(children)}
        driver.terminate()
        assert (driver.wait(), living(children)) == (-signal.SIGTERM, [])
        assert "SIGTERM received" not in driver.stderr.read()


def test_an_unreachable_address_is_refused(closed_port):
    ray.shutdown()
    with pytest.raises(pemc.InputError, match="No Ray cluster answers"):
        price("gbm-asian", workers=None, address=f"127.0.0.1:{closed_port}")
