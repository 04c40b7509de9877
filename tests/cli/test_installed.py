"""The package, installed outside the checkout. Its dependencies come from this environment."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

from pemc_ray.cluster._internals import VERSIONS
from tests.helpers import ROOT


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def install(package, site):
    """Gives the package's files as installed, with their contents."""
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check")
    run(sys.executable, "-m", "pip", "install", *offline, "--no-compile", "--target", site, package)
    files = filter(Path.is_file, site.glob("pemc_ray/**/*"))
    return {file.relative_to(site): file.read_bytes() for file in files}


@pytest.mark.slow
def test_a_wheel_and_git_install_the_same_files_which_train_and_estimate(tmp_path):
    shutil.copytree(
        ROOT,
        copy := tmp_path / "copy",
        ignore=shutil.ignore_patterns(".*", "__pycache__", "report", "models"),
    )
    for command in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m a"):
        run("git", *command.split(), cwd=copy)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", copy)
    (wheel,), site = copy.glob("dist/*.whl"), tmp_path / "site"
    assert install(wheel, site) == install(f"git+file://{copy}", tmp_path / "from-git")
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site), "PEMC_STORE": "models"}}
    assert run(
        sys.executable, "-c", "import pemc_ray; print(pemc_ray.__file__)", **there
    ).startswith(str(site))
    del there["env"]["PEMC_SHIPPED_MODELS"]
    command = ("estimate", "heston-autocall", "--tolerance=0.002", "--json")
    first = json.loads(run(site / "bin" / "pemc", *command, **there))
    assert (first["recipe"], first["model_version"][:8]) == ("hedge", "shipped-")
    run(site / "bin" / "pemc", "train", "hjm-swaption", "--samples=50000", "--workers=0", **there)
    command = ("estimate", "hjm-swaption", "--method=pemc", "--workers=1", "--json")
    printed = run(site / "bin" / "pemc", *command, **there)
    assert json.loads(printed)["rho"] > 0.99


@pytest.mark.slow
def test_a_read_only_install_with_no_home_works(tmp_path):
    """A file stands where each cache folder would be made, which stops root too."""
    shutil.copytree(
        ROOT / "pemc_ray",
        site := tmp_path / "pemc_ray",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for folder in [path.parent for path in site.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {
        k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    command = "-m", "pemc_ray", "estimate", "hjm-swaption", "--method=mc", "--paths=256", "--json"
    environment |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, *command],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert "NUMBA_CACHE_DIR" in done.stderr
    assert json.loads(done.stdout)["value"] > 0


@pytest.mark.slow
def test_the_lowest_versions_work(tmp_path):
    """With the oldest Ray. Torch stays as it is, since an older one would bring CUDA with it."""
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert f"ray[default,train,data]{VERSIONS}" in needs
    lowest = [
        re.sub(r">=([\d.]+).*", r"==\1", need) for need in needs if not need.startswith("torch")
    ]
    run(sys.executable, "-m", "venv", "--without-pip", home := tmp_path / "venv")
    (site,) = home.glob("lib/*/site-packages")
    (site / "rest.pth").write_text(f"{ROOT}\n{sysconfig.get_path('purelib')}\n")
    python = home / "bin" / "python"
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", "--only-binary=:all:", *lowest)
    assert run(python, "-c", "import ray; print(ray.__version__)").startswith(VERSIONS[2:6])
    there = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}

    def pemc(*arguments):
        return run(python, "-m", "pemc_ray", *arguments, **there)

    assert "--device" in pemc("estimate", "--help")
    flags = "hjm-swaption", "--store", tmp_path / "store", "--seed=1", "--json"
    pemc("train", *flags, "--samples=20000")
    found = pemc(
        "estimate", *flags, "--method=pemc", "--workers=1", "--out=a.parquet", "--plot=a.png"
    )
    assert json.loads(found)["rho"] > 0.99
