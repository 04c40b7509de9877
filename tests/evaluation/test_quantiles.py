"""Quantiles of an output, and of the pooled items of lists."""

import json
import math
import random
import re
from collections import deque
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

import pemc_ray as pemc
from benchmarks import markovian
from pemc_ray.evaluation.replications import _controls, _study
from tests.helpers import ROOT, assert_near

HERE = {"seed": 1, "workers": 0}
WAITS = pemc.define_from_function(markovian.waits)
LOGNORMAL = pemc.define_from_normals(
    "lognormal",
    [pemc.Parameter("scale", 1.0)],
    lambda theta, z: theta["scale"] * np.exp(z.sum(axis=1) / 4),
    shape=4,
)


def quantile(function, level, paths=400, **options):
    problem = pemc.define_from_function(function)
    return pemc.estimate(problem, quantile=level, paths=paths, **HERE, **options)


@pytest.mark.parametrize(("servers", "level"), [(1, 0.5), (1, 0.95), (3, 0.9)])
def test_pooled_waits_meet_erlangs_formula(servers, level):
    result = pemc.estimate(WAITS, {"servers": servers}, quantile=level, **HERE)
    assert_near(result, markovian.true_quantile(level, servers))
    assert (result.quantile, result.method, result.warnings) == (level, "pemc", ())
    assert result.gain > 1.5
    assert result.ci_low < result.value < result.ci_high


def test_a_quantile_on_an_atom_is_exact():
    result = pemc.estimate(WAITS, {"servers": 3}, quantile=0.25, paths=300, **HERE)
    assert (result.ci_low, result.ci_high) == (markovian.true_quantile(0.25, 3), 0)


@pytest.mark.parametrize("level", [0.89, 0.91])
def test_an_interval_spans_a_jump_that_the_run_cannot_place(level):
    result = quantile(lambda: random.random() < 0.1, level, method="mc")
    assert (result.ci_low, result.ci_high) == (0, 1)


def test_the_interval_allows_for_dependence_within_a_replication():
    problem = pemc.define_from_function(lambda copies=1: [random.gauss(0, 1)] * copies)
    options = {"quantile": 0.9, "paths": 400, "method": "mc", **HERE}
    once, often = (pemc.estimate(problem, {"copies": n}, **options) for n in (1, 50))
    assert often.half_width == pytest.approx(once.half_width)
    # The formula for independent samples, which a sample's own spacings meet only roughly.
    exact = 1.96 * math.sqrt(0.09 / 400) / NormalDist().pdf(NormalDist().inv_cdf(0.9))
    assert exact / 1.6 < once.half_width < 1.6 * exact


def test_items_weigh_alike_however_long_their_lists_are():
    def model():  # A fifth of the lists hold nine in ten of the items, and another fifth none.
        u = random.random()
        return (
            []
            if u < 0.2
            else [random.uniform(*(0, 1) if u < 0.8 else (1, 2))] * (1 if u < 0.8 else 27)
        )

    assert_near(quantile(model, 0.55, 2000), 1.5)


@pytest.mark.parametrize("form", [tuple, deque, np.array, pd.Series, iter])
def test_any_kind_of_list(form):
    def model(kind):
        return quantile(
            lambda: kind([random.random() for _ in range(random.randint(0, 3))]), 0.5, 50
        )

    assert model(form).value == model(list).value


def test_several_outputs_and_the_command(cli, tmp_path):
    (path := tmp_path / "two.py").write_text(
        "import random\ndef run():\n    u = [random.random() for _ in range(4)]\n"
        "    return {'all': u, 'most': max(u)}\n"
    )
    files = "--out", tmp_path / "q.csv", "--plot", tmp_path / "q.png"
    flags = "estimate", f"{path}:run", "--quantile", 0.8, "--seed", 1, "--workers", 0
    assert re.search(
        r"(?s)0.8 quantile.*most +[\d.]+ \[[\d.]+, [\d.]+\]", cli(*flags, *files).stdout
    )
    table = pd.read_csv(files[1], index_col="output")
    assert (abs(table["value"] - [0.8, 0.8**0.25]) < 4 * table["std_error"]).all()
    assert table["quantile"].tolist() == [0.8, 0.8]
    assert len(json.loads(cli(*flags, "--replication", 3, "--json").stdout)["all"]) == 4
    assert "--quantile" in cli("estimate", f"{path}:run").stderr


@pytest.mark.parametrize("problem", [WAITS, LOGNORMAL])
@pytest.mark.parametrize("size", [{"rel_tolerance": 0.03}, {"budget": 0.3}])
def test_a_sized_run_repeats(problem, size):
    result = pemc.estimate(problem, quantile=0.9, **size, **HERE)
    assert result.half_width <= size.get("rel_tolerance", 1) * result.value
    again = pemc.estimate(problem, quantile=0.9, paths=result.paths, method=result.method, **HERE)
    assert again.value == result.value


def test_the_control_serves_replications_past_its_fit(monkeypatch):
    monkeypatch.setattr(_controls, "FITTED", 400)
    result = pemc.estimate(WAITS, quantile=0.9, paths=1500, **HERE)
    assert_near(result, markovian.true_quantile(0.9))
    assert result.gain > 1.5


@pytest.mark.parametrize("adapt", [False, True])
def test_a_vectorised_simulator(adapt):
    result = pemc.estimate(LOGNORMAL, quantile=0.95, paths=20_000, adapt=adapt, **HERE)
    assert_near(result, math.exp(NormalDist().inv_cdf(0.95) / 2))
    assert (result.method, result.draws > 0) == ("pemc" if adapt else "mc", adapt)


def test_the_ambulances_take_their_shipped_model(monkeypatch):
    monkeypatch.delenv("PEMC_SHIPPED_MODELS")
    options = {"quantile": 0.9, "paths": 1024, **HERE}
    plain = pemc.estimate("ambulance-diversion", method="mc", **options)
    assert_near(controlled := pemc.estimate("ambulance-diversion", **options), plain)
    assert controlled.gain > 1.2


@pytest.mark.parametrize(
    "problem",
    [LOGNORMAL, pemc.define_from_function(lambda scale=1.0: scale * random.lognormvariate(0, 0.5))],
)
def test_a_difference_of_quantiles(problem):
    scenarios = {"one": {}, "more": {"scale": 1.1}}
    found = pemc.compare(problem, scenarios, quantile=0.9, paths=2000, **HERE)
    gap = found.difference("more", "one")
    assert abs(gap.value - 0.1 * math.exp(NormalDist().inv_cdf(0.9) / 2)) < 4 * gap.std_error
    assert gap.std_error < found.results["one"].std_error / 3


def test_a_quantile_too_far_out_is_warned_of():
    (warning,) = quantile(random.random, 0.999, 1000).warnings
    assert "too far out" in warning
    assert re.search("Use [23]0,000 paths", warning)
    # Half a million items do not help, if all the far ones are in a few replications.
    assert "too far out" in quantile(lambda: [random.random()] * 500, 0.005, 1000).warnings[0]


def test_a_quantile_past_the_last_item_is_not_called_exact():
    result = quantile(random.random, 0.9999, 1000)
    assert (result.half_width > 0, "300,000 paths" in result.warnings[0]) == (True, True)


@pytest.mark.parametrize("problem", [LOGNORMAL, pemc.define_from_function(lambda: random.random())])
def test_a_tolerance_waits_for_paths_to_reach_the_quantile(problem):
    result = pemc.estimate(problem, quantile=0.995, tolerance=10, **HERE)
    assert (result.paths >= 3800, result.warnings) == (True, ())


def test_a_choice_waits_for_them_too():
    def model(erratic=False):
        return 30 * (erratic and random.random() < 0.02) + (not erratic) + random.random()

    scenarios, goal = (
        {"erratic": {"erratic": True}, "steady": {}},
        {"best": "lowest", "indifference": 1},
    )
    found = pemc.compare(pemc.define_from_function(model), scenarios, quantile=0.99, **goal, **HERE)
    assert (found.best, found.results["erratic"].paths >= 1900) == ("steady", True)


@pytest.mark.slow
def test_the_interval_holds_under_a_control_that_is_nearly_perfect():
    problem, options = pemc.define_from_function(lambda: random.expovariate(1)), {"workers": 0}
    runs = [pemc.estimate(problem, quantile=0.9, paths=300, seed=s, **options) for s in range(300)]
    assert np.mean([run.gain for run in runs]) > 3
    covered = np.mean([run.ci_low <= math.log(10) <= run.ci_high for run in runs])
    assert covered > 0.95 - 2.5 * math.sqrt(0.95 * 0.05 / 300)


def test_pooled_items_have_a_limit(monkeypatch):
    monkeypatch.setattr(_study, "MOST_ITEMS", 30_000)
    with pytest.raises(pemc.InputError, match=r"room for 30,000.*about 300 "):
        pemc.estimate(WAITS, quantile=0.9, **HERE)
    assert 200 < pemc.estimate(WAITS, quantile=0.9, budget=20, **HERE).paths <= 300
    goal = {"best": "lowest", "indifference": 1e-3, "quantile": 0.9}
    found = pemc.compare(WAITS, {"a": {}, "b": {"customers": 99}}, **goal, **HERE)
    assert (found.is_settled, "no room" in found.warnings[0]) == (False, True)


@pytest.mark.parametrize(
    ("returned", "message"),
    [([1, math.nan], "flat list"), ([[1, 2]], "flat list"), (["a"], "flat list"), ([], "empty")],
)
def test_a_bad_list_is_named(returned, message):
    with pytest.raises(pemc.SimulationError, match=message):
        quantile(lambda: returned * (random.random() > 0), 0.5, 200)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (WAITS, {"quantile": 95}, "between 0 and 1"),
        (WAITS, {"quantile": 0}, "between 0 and 1"),
        (WAITS, {"quantile": 0.5, "check_steps": True}, "for a mean"),
        (LOGNORMAL, {"quantile": 0.5, "method": "sobol"}, "auto, pemc or mc"),
        (LOGNORMAL, {"quantile": 0.5, "paths": 10**9}, "limit is 50,000,000"),
        ("gbm-barrier", {"quantile": 0.5}, "has no quantile"),
        ("gbm-bermudan", {"quantile": 0.5}, "has no quantile"),
    ],
)
def test_refusals(problem, options, message):
    with pytest.raises(pemc.InputError, match=message):
        pemc.estimate(problem, **options)


def test_greeks_and_books_take_none():
    for call in (pemc.greeks, pemc.price_book):
        with pytest.raises(pemc.InputError, match="quantile"):
            call(f"{ROOT}/examples/book.csv", quantile=0.5)
