import os
import signal
import subprocess
import sys

import psutil
import pytest
import ray

import pemc_ray as pemc
from tests.helpers import ROOT, price, wait_for

pytestmark = pytest.mark.slow


def start_training(store, *flags):
    command = [sys.executable, ROOT / "pipelines" / "train_hjm.py", "--store", store, *flags]
    return subprocess.Popen(
        [*command, "--samples=600000"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A background job inherits a shell's deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def living(processes):
    return [p for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=["killed", "ctrl-c"])
def test_a_lost_driver_leaves_no_process_and_no_version_and_resumes_by_name(stop, tmp_path):
    driver = start_training(tmp_path, "--run-name", "night")
    try:
        wait_for(lambda: driver.poll() or list(tmp_path.glob("*/*/runs/night/checkpoint.*")))
        assert driver.poll() is None, driver.stderr.read()
        children = psutil.Process(driver.pid).children(recursive=True)
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if stop == signal.SIGINT else os.kill)(driver.pid, stop)
        log = driver.communicate(timeout=120)[1]
    finally:
        driver.kill()
    assert driver.returncode in (-9, 130), log
    assert "Traceback" not in log
    wait_for(lambda: not living(children), 90)
    assert not list(tmp_path.rglob("versions/*"))
    again = start_training(tmp_path, "--run-name", "night")
    assert "Resuming run night" in again.communicate(timeout=600)[1]
    assert pemc.load("hjm-swaption", store=tmp_path).manifest.metrics.variance_ratio > 1e4


def test_an_unreachable_address_is_refused(closed_port):
    ray.shutdown()
    with pytest.raises(pemc.InputError, match="No Ray cluster answers"):
        price("gbm-asian", workers=None, address=f"127.0.0.1:{closed_port}")
