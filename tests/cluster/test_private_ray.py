"""What a private Ray takes from the machine, and that it leaves nothing there."""

import ntpath
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import ray

from pemc_ray.cluster import _session, wants_ray
from tests.cluster.faults import living
from tests.helpers import wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's process calls")

# In Ray's place stands a leader, whose child is hung as a worker would be: in a group of its own,
# and deaf to SIGTERM.
DRIVER = """
import os, subprocess, sys
from pemc_ray.cluster._reaper import reaping
from pemc_ray.cluster._sigterm import sigterm_kept

LEADER = "set -m; (trap '' TERM HUP; exec sleep 600) & echo $$ $!; exec sleep 600"
with reaping(sys.argv[1], subprocess.Popen) as popen, sigterm_kept():
    leader = popen(["bash", "-c", LEADER], stdout=subprocess.PIPE, text=True)
own = subprocess.Popen(["sleep", "600"], stdout=subprocess.DEVNULL, start_new_session=True)
try:
    print(own.pid, leader.stdout.readline(), end="", flush=True)
    exec(input())
finally:
    print("unwound")
"""


@pytest.mark.parametrize(
    ("ending", "code"),
    [
        ("pass", 0),
        ("1 / 0", 1),
        ("raise KeyboardInterrupt", -signal.SIGINT),
        ("os.killpg(0, 15); input()", -signal.SIGTERM),
        ("os.killpg(0, 9)", -signal.SIGKILL),
        ("leader.kill(); input()", 0),  # As at `ray.shutdown()`.
    ],
)
def test_every_descendant_ends_and_no_other_process_however_the_driver_does(ending, code, tmp_path):
    (folder := tmp_path / "home").mkdir()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", DRIVER, folder]
    with subprocess.Popen(command, start_new_session=True, **pipes) as driver:
        own, *rays = (psutil.Process(int(pid)) for pid in driver.stdout.readline().split())
        children = [*psutil.Process(driver.pid).children(recursive=True)]
        try:
            assert len(living(rays)) == 2
            print(ending, file=driver.stdin, flush=True)
            if "leader" in ending:
                wait_for(lambda: not living(rays), 30)
            said = driver.communicate("\n")[0]
            if code == -signal.SIGKILL:
                wait_for(lambda: living(children) == [own], 30)
            assert (driver.returncode, "unwound" in said) == (code, code != -signal.SIGKILL)
            assert (living(children), folder.exists()) == ([own], False)
        finally:
            for process in living(children):
                process.kill()


@pytest.fixture
def start(monkeypatch):
    """Starts a private Ray as far as `ray.init`, and gives what `look(options)` finds there."""

    class Stop(Exception):
        pass

    def run(look):
        def init(_, **options):
            raise Stop(look(options))

        monkeypatch.setattr(ray, "init", init)
        with pytest.raises(Stop) as stop:
            _session._start_embedded()
        return stop.value.args[0]

    return run


def test_only_the_cores_that_taskset_allows_are_counted(start, monkeypatch):
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(before)})
    try:
        assert start(lambda options: options["num_cpus"]) == 1
        assert not wants_ray(None, None, seconds=3600)
    finally:
        os.sched_setaffinity(0, before)


def test_ray_finds_its_cluster_file_by_windows_rules_too_and_workers_get_the_real_home(start):
    def look(options):
        found = Path(ntpath.expanduser("~"), "ray_bootstrap_config.yaml").exists()
        return found, options["runtime_env"]["env_vars"]["USERPROFILE"]

    assert start(look) == (True, str(Path.home()))


def test_under_uv_run_workers_keep_the_drivers_environment(start, monkeypatch, tmp_path):
    from ray._private.runtime_env import uv_runtime_env_hook as hook
    from ray._private.worker import _maybe_modify_runtime_env as modify

    (tmp_path / "pyproject.toml").touch()
    (tmp_path / "subfolder").mkdir()
    monkeypatch.chdir(tmp_path / "subfolder")
    monkeypatch.setattr(hook, "_get_uv_run_cmdline", lambda: ["uv", "run", "pemc", "train"])
    with pytest.raises(RuntimeError, match="not in the working_dir"):
        modify({}, False)
    assert start(lambda options: set(modify(options["runtime_env"], False))) == {"env_vars"}
