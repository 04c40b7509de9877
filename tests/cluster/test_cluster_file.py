import json
import os
import re
import shutil
import subprocess
import sys

import boto3
import pytest
import yaml
from moto import mock_aws
from ray.autoscaler._private.aws.node_provider import AWSNodeProvider
from ray.autoscaler._private.util import prepare_config, validate_config

from pemc_ray.cluster._placement import limits_of
from tests.helpers import ROOT


def test_rays_own_validator_accepts_it_and_no_unsafe_default_gets_in():
    config = prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))
    validate_config(config)
    text = json.dumps(config)
    assert "-c ~/pemc-ray/constraints.txt" in text
    assert "PEMC_STORE=s3://" in text
    assert not any(word in text for word in ("0.0.0.0", "::/0", "ray-wheels"))
    for name, node in config["available_node_types"].items():
        assert node["node_config"].keys() >= {"SecurityGroupIds", "IamInstanceProfile", "ImageId"}
        assert name == "head" or node["min_workers"] == 0
    assert limits_of(config) == {"CPU": 328, "GPU": 2}


def test_the_mounts_leave_the_venv_out_and_are_enough_to_build_the_package(tmp_path):
    for target, name in yaml.safe_load((ROOT / "cluster.yaml").read_text())["file_mounts"].items():
        source, target = ROOT / name, tmp_path / target.removeprefix("~/")
        assert not (ROOT / ".venv").is_relative_to(source)
        target.parent.mkdir(exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(source, target)
    assert (tmp_path / "pemc-ray" / "constraints.txt").exists()
    build = [sys.executable, "-m", "hatchling", "build", "--target=wheel"]
    subprocess.run(build, cwd=tmp_path / "pemc-ray", check=True, capture_output=True)


@mock_aws
def test_a_cluster_of_another_name_cannot_see_this_ones_nodes():
    """What the launcher terminates, at `--start` and at `down`, is what this provider lists."""
    config = yaml.safe_load((ROOT / "cluster.yaml").read_text())
    assert "CHANGE_ME" in config["cluster_name"]
    ec2 = boto3.client("ec2", config["provider"]["region"])
    image = ec2.register_image(Name="image")["ImageId"]
    node = {"ImageId": image, "SubnetIds": [ec2.describe_subnets()["Subnets"][0]["SubnetId"]]}
    mine, nightly = (
        AWSNodeProvider(config["provider"], name) for name in ("pemc-a", "pemc-nightly-1")
    )
    mine.create_node(node, {}, 1)
    assert (len(mine.non_terminated_nodes({})), nightly.non_terminated_nodes({})) == (1, [])


@pytest.mark.parametrize("gpu", [False, True])
def test_set_up_waits_for_apt_and_only_a_gpu_gets_cuda(gpu, tmp_path):
    """The real commands, with stand-ins for the programs. apt is locked for its first two calls."""
    programs = {
        "bin/sudo": 'echo "$*" >> ~/log; [ $(wc -l < ~/log) -gt 2 ]',
        "bin/nvidia-smi": f"exit {int(not gpu)}",
        "venv/bin/pip": 'echo "pip $*" >> ~/log',
        **dict.fromkeys(("bin/cloud-init", "bin/sleep", "bin/python3"), ""),
    }
    for name, script in programs.items():
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
    (tmp_path / "pemc-ray").symlink_to(ROOT)
    environment = {"HOME": str(tmp_path), "PATH": f"{tmp_path}/bin:{os.environ['PATH']}"}
    for command in yaml.safe_load((ROOT / "cluster.yaml").read_text())["setup_commands"]:
        subprocess.run(["bash", "-c", command], env=environment, check=True, capture_output=True)
    log = (tmp_path / "log").read_text()
    assert (log.count("apt-get update"), "DPkg::Lock::Timeout" in log) == (3, True)
    assert ("torch==" in log, "/cpu" in log) == (not gpu, not gpu)


@pytest.mark.parametrize(
    ("failures", "calls", "code"),
    [
        ("", "up rsync-up submit down", 0),
        ("submit) exit 3;;", "up rsync-up submit down", 3),
        ("down) exit 5;;", "up rsync-up submit down", 1),
        ("submit) exit 3;; down) exit 5;;", "up rsync-up submit down", 3),
        ("rsync-up) exit 4;;", "up rsync-up down", 4),
    ],
)
def test_the_nightly_script_keeps_the_exit_code_and_always_stops_the_cluster(
    failures, calls, code, tmp_path
):
    (ray := tmp_path / "ray").write_text(f'#!/bin/sh\necho "$*"\ncase $1 in {failures} esac\n')
    ray.chmod(0o755)
    command = ["env", f"RAY={ray}", "bash", ROOT / "pipelines" / "nightly.sh", "nightly.toml"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    made = re.findall(r"^(\S+) .*--cluster-name (pemc-nightly-\d+) ", done.stdout, re.MULTILINE)
    assert (done.returncode, made) == (code, [(call, made[0][1]) for call in calls.split()])
