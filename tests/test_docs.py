"""The manual's examples run: every `python` block, and every `pemc` line of an `sh` block."""

import doctest
import importlib
import re
import runpy
import shlex
import shutil

import pytest

import pemc_ray as pemc
from pemc_ray import training
from pemc_ray.nightly import _run
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def small_training(monkeypatch, tmp_path):
    """A folder like the checkout, in which training is brief and needs no Ray."""
    train, read_config = pemc.train, _run.read_config

    def brief(*arguments, **options):
        return train(*arguments, **options | {"samples": 20_000, "workers": 0, "callbacks": ()})

    def brief_night(path):
        config = read_config(path)
        problems = [entry.model_copy(update={"samples": 5000}) for entry in config.problems]
        return config.model_copy(update={"problems": problems, "workers": 0})

    for home in (pemc, training):
        monkeypatch.setattr(home, "train", brief)
    monkeypatch.setattr(_run, "read_config", brief_night)
    monkeypatch.delenv("PEMC_STORE")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow_but_for("method.md", "reference.md")
def test_examples(page, small_training, cli):
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^pemc (.*)", code, re.MULTILINE):
            done = cli(*shlex.split(line, comments=True))
            assert done.returncode == 0, (line, done.stderr)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists()


@pytest.mark.slow
def test_the_quickstart(small_training, capsys):
    runpy.run_path("examples/quickstart.py", run_name="__main__")
    (plain, margin), (tuned, _) = re.findall(r"([\d.]+) ± ([\d.]+)", capsys.readouterr().out)
    assert abs(float(plain) - float(tuned)) < 3 * float(margin)


def test_docstrings():
    for file in (ROOT / "pemc_ray").rglob("*.py"):
        if ">>> " in file.read_text():
            module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
            assert doctest.testmod(module).failed == 0, file
