import csv
import dataclasses

import pytest

from pemc_ray.problems._experiments import EXPERIMENTS
from pemc_ray.problems._registry import resolve
from pemc_ray.workflows import _reproduce


def test_each_experiment_names_what_exists_and_has_a_figure_for_each_case():
    for experiment in EXPERIMENTS.values():
        problem = resolve(experiment.problem)
        problem.theta(experiment.parameters)
        for variant in experiment.variants:
            assert variant.recipe in (None, *problem.recipes)
            assert {len(variant.rmse), len(variant.mae)} <= {0, len(experiment.cases)}


@pytest.mark.slow
def test_the_report_is_self_contained_keeps_text_as_text_and_resumes(
    cli, trained, shared_store, tmp_path, monkeypatch
):
    trained("gbm-asian"), trained("gbm-asian", "paper-boost", 10_000)
    small = dataclasses.replace(
        EXPERIMENTS["boost"], repeats=600, large=2**14, title="<b>Boost & co</b>"
    )
    monkeypatch.setitem(EXPERIMENTS, "boost", dataclasses.replace(small, cases=(250, 500, 1000)))
    command = (
        "reproduce",
        "boost",
        "--quick",
        "--store",
        shared_store,
        "--out",
        tmp_path,
        "--workers",
        0,
    )
    assert cli(*command, "--seed", 0).returncode == 0
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;Boost &amp; co" in page
    assert "http" not in page.replace("http-equiv", "").split("base64,")[0]
    with (tmp_path / "boost.csv").open() as file:
        control = [row for row in csv.DictReader(file) if row["estimator"] == "geometric control"]
    # At n = 1000 the paper has 0.0099. Sixty repeats know an RMSE to 9%.
    assert 0.6 < float(control[-1]["our RMSE"]) / 0.0099 < 1.4
    monkeypatch.delattr(_reproduce, "estimate")
    assert cli(*command).returncode == 0
    assert (tmp_path / "report.html").read_text() == page
