"""The package, installed outside the checkout. Its dependencies come from this environment."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_train_and_estimate_work(source, tmp_path):
    shutil.copytree(
        ROOT,
        copy := tmp_path / "copy",
        ignore=shutil.ignore_patterns(".*", "__pycache__", "report", "models"),
    )
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", copy)
        (package,) = copy.glob("dist/*.whl")
    else:
        for command in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@localhost commit -m copy",
        ):
            run("git", *command.split(), cwd=copy)
        package = f"git+file://{copy}"
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check")
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        *offline,
        "--target",
        site := tmp_path / "site",
        package,
    )
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site), "PEMC_STORE": "models"}}
    assert run(
        sys.executable, "-c", "import pemc_ray; print(pemc_ray.__file__)", **there
    ).startswith(str(site))
    del there["env"]["PEMC_SHIPPED_MODELS"]
    command = ("estimate", "heston-autocall", "--tolerance=0.002", "--json")
    first = json.loads(run(site / "bin" / "pemc", *command, **there))
    assert (first["recipe"], first["model_version"][:8]) == ("hedge", "shipped-")
    run(site / "bin" / "pemc", "train", "hjm-swaption", "--samples=50000", **there)
    printed = run(
        site / "bin" / "pemc", "estimate", "hjm-swaption", "--method=pemc", "--json", **there
    )
    assert json.loads(printed)["rho"] > 0.99
