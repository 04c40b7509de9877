import json

import ray
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

from pemc_ray.cluster._placement import limits_of
from tests.helpers import ROOT


def test_rays_own_validator_accepts_it_and_no_unsafe_default_gets_in():
    config = prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))
    validate_config(config)
    text = json.dumps(config)
    assert f"=={ray.__version__}" in text
    assert "PEMC_STORE=s3://" in text
    assert not any(word in text for word in ("0.0.0.0", "::/0", "ray-wheels"))
    for name, node in config["available_node_types"].items():
        assert node["node_config"].keys() >= {"SecurityGroupIds", "IamInstanceProfile", "ImageId"}
        assert name == "head" or node["min_workers"] == 0
    assert limits_of(config) == {"CPU": 328, "GPU": 2}
