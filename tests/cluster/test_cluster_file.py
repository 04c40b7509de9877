import json
import os
import subprocess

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
