"""Comparing scenarios, and choosing the best."""

import json
import math
import pickle
import random
import re

import numpy as np
import pandas as pd
import pytest

import pemc_ray as pemc
from benchmarks import markovian
from benchmarks.selection import correct_choices, kim_nelson
from tests.helpers import ROOT

HERE = {"seed": 1, "workers": 0}
QUEUE = pemc.define_from_function(markovian.mean_wait)
LOADS = {"light": {"load": 0.5}, "usual": {}, "near": {"load": 0.71}}
STRIKES = {"low": {"strike": 99}, "high": {"strike": 101}}


def holds(gap, truth):
    return abs(gap.value - truth) <= 4 * gap.std_error


@pytest.fixture(scope="module")
def loads():
    return pemc.compare(QUEUE, LOADS, {"customers": 60}, paths=600, **HERE)


def test_differences_meet_erlangs_formula_and_are_far_closer_than_the_means(loads):
    means = {name: markovian.true_mean(**values) for name, values in LOADS.items()}
    for a, b in (("light", "usual"), ("near", "usual"), ("near", "light")):
        assert holds(loads.difference(a, b), means[a] - means[b])
    near, back = loads.difference("near", "usual"), loads.difference("usual", "near")
    assert near.std_error < loads.results["near"].std_error / 3
    assert (back.ci_low, back.ci_high) == (-near.ci_high, -near.ci_low)
    assert loads.difference("near", "near") == (0, 0, 0, 0)
    assert (loads.best, loads.results["light"].terms["customers"]) == (None, 60)


def test_the_intervals_hold_together(loads):
    gap = loads.difference("light", "usual")
    assert gap.ci_high - gap.value > 2.39 * gap.std_error  # The normal's point for 5% / 3.
    assert pickle.loads(pickle.dumps(loads)).difference("light", "usual") == gap


def test_a_difference_has_a_control_of_its_own():
    def model(tip=0.0):  # The tip is far too small for either mean's fit to notice.
        return (
            100 * math.sin(1e4 * random.random()) + random.gauss(0, 100) + tip * random.gauss(1, 1)
        )

    found = pemc.compare(
        pemc.define_from_function(model), {"a": {}, "b": {"tip": 1}}, paths=400, **HERE
    )
    assert holds(gap := found.difference("b", "a"), 1)
    assert gap.std_error < 1 / math.sqrt(400) / 5


def test_a_source_that_only_one_scenario_has_is_controlled_too():
    def model(rule="plain"):
        return random.gauss(0, 1) + (random.expovariate(1) if rule == "late" else 0)

    scenarios = {"late": {"rule": "late"}, "a": {}, "b": {}}
    found = pemc.compare(pemc.define_from_function(model), scenarios, paths=400, **HERE)
    assert holds(gap := found.difference("late", "a"), 1)
    assert gap.std_error < 1 / math.sqrt(400) / 4


def on_normals(theta, z):
    return math.exp(-0.02) * np.maximum(100 * np.exp(0.2 * z[:, 0]) - theta["strike"], 0)


def call(m, strike=100.0):
    m.pay(1, np.maximum(m.price(1) - strike, 0))


@pytest.mark.parametrize(
    "problem",
    [
        "gbm-european",
        pemc.define_from_payoff(call, "gbm"),
        pemc.define_from_normals("call", [pemc.Parameter("strike", 100.0)], on_normals, shape=1),
    ],
)
def test_calls_meet_black_and_scholes(problem):
    def price(strike):
        d = math.log(100 / strike) / 0.2
        up, down = ((1 + math.erf(x / 2**0.5)) / 2 for x in (d + 0.2, d))
        return 100 * up - math.exp(-0.02) * strike * down

    gap = (found := pemc.compare(problem, STRIKES, paths=2**13, **HERE)).difference("low", "high")
    assert abs(gap.value - price(99) + price(101)) < 2 * (gap.ci_high - gap.value) < 0.02
    assert pemc.compare(problem, STRIKES, best="lowest", indifference=0.01, **HERE).best == "high"
    assert found.to_pandas()["difference"].tolist() == [0, -gap.value]


@pytest.mark.parametrize(
    ("problem", "scenarios", "highest"),
    [
        ("gbm-bermudan", {"one": {"exercises": 1}, "five": {"exercises": 5}}, "five"),
        ("gbm-asian", {"g": {"average": "geometric"}, "a": {}, "few": {"fixings": 2}}, "few"),
        (
            "hjm-swaption",
            {"european": {"tenor": 3}, "bermudan": {"tenor": 3, "exercise": "bermudan"}},
            "bermudan",
        ),
        (
            "ambulance-diversion",
            {"calm": {"crisis": 1, "days": 1}, "crisis": {"days": 1}},
            "crisis",
        ),
    ],
)
def test_scenarios_may_differ_in_kind(problem, scenarios, highest):
    found = pemc.compare(problem, scenarios, best="highest", indifference=0.02, **HERE)
    assert (found.best, found.is_settled) == (highest, True)


def test_clear_losers_are_dropped_early():
    problem = pemc.define_from_function(lambda mean=0.0, own="a": mean + noise(own))
    scenarios = {"far": {"mean": 3, "own": "x"}, "best": {}, "close": {"mean": 0.2, "own": "y"}}
    found = pemc.compare(problem, scenarios, best="lowest", indifference=0.1, method="mc", **HERE)
    far, best, close = (result.paths for result in found.results.values())
    assert (found.best, far, best, found.warnings) == ("best", 30, close, ())
    assert best > 100
    assert found.difference("far", "best").ci_low > 0
    assert (
        found.difference("best", "close").ci_low < -0.2 < found.difference("best", "close").ci_high
    )


def noise(name):
    """Independent for each name."""
    return {key: random.gauss(0, 1) for key in "axy"}[name]


def test_a_difference_that_has_not_yet_varied_settles_nothing():
    def model(insured=False):  # Uninsured is cheaper on most days, and dearer on average.
        return 1.0 if insured else 100.0 * (random.random() < 0.02)

    scenarios = {"bare": {}, "insured": {"insured": True}}
    problem, options = pemc.define_from_function(model), {"best": "lowest", "indifference": 0.5}
    chosen = [
        pemc.compare(problem, scenarios, **options, seed=s, workers=0).best for s in range(10)
    ]
    assert chosen.count("insured") >= 9


@pytest.mark.slow
def test_the_best_of_ten_is_picked_when_it_varies_most():
    # `make coverage` takes 400 seeds. At 95%, fewer than 9 of 12 has a chance of 0.2%.
    assert correct_choices("the best varies most", "mc", range(12)) >= 9


def test_the_benchmarks_rival_is_sound():
    def picks(seed):
        def sample(design, number):
            noise = np.random.default_rng([seed, design, number]).normal(0, 1 + design / 2)
            return (design > 0) + noise

        return kim_nelson(sample, 4, 1.0, first=10)[0] == 0

    assert sum(map(picks, range(100))) >= 89


@pytest.mark.parametrize("limit", [{"paths": 50}, {"budget": 1e-3}])
def test_a_limit_leaves_the_choice_unsettled(limit):
    scenarios = {"a": {"servers": 2}, "b": {"servers": 2, "customers": 50}}
    found = pemc.compare(QUEUE, scenarios, best="lowest", indifference=1e-4, **limit, **HERE)
    assert (found.is_settled, found.results["a"].paths <= 50) == (False, True)
    assert "not settled. It reached its" in found.warnings[0]


def test_ctrl_c_gives_the_last_look():
    calls = []

    def model(own="a"):
        calls.append(own)
        if len(calls) == 80:
            raise KeyboardInterrupt
        return noise(own)

    scenarios, problem = {"a": {}, "x": {"own": "x"}}, pemc.define_from_function(model)
    found = pemc.compare(problem, scenarios, best="lowest", indifference=1e-3, **HERE)
    assert ("interrupted" in found.warnings[0], found.results["x"].paths) == (True, 30)


def never(load=0.5):
    raise AssertionError("It must not run.")


@pytest.mark.parametrize(
    ("scenarios", "options", "message"),
    [
        ({"a": {}, "b": {"lode": 1}}, {}, "scenario 'b'.*'lode'.*load"),
        ({"a": {}, "b": {"load": "x"}}, {}, "scenario 'b'.*finite number"),
        ({"a": {}}, {}, "from 2 to 1,000"),
        ([{}, {}], {}, "from 2 to 1,000"),
        ({"a": {}, "b": 3}, {}, "dict of its parameters"),
        (LOADS, {"best": "least", "indifference": 1}, "lowest"),
        (LOADS, {"best": "lowest"}, "go together"),
        (LOADS, {"best": "lowest", "indifference": 0}, "above 0"),
        (LOADS, {"best": "lowest", "indifference": 1, "tolerance": 1}, "Leave the tolerance out"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(scenarios, options, message):
    with pytest.raises(pemc.InputError, match=message):
        pemc.compare(pemc.define_from_function(never), scenarios, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario,load\na,1\na,2\n", "line 3.*'a' is there twice"),
        ("scenario,load,lode\na,1,1\nb,2,2\n", "line 1.*'lode'.*load"),
        ("scenario,load\na,1\nb,2\nTotal,3\n", "line 4.*row of totals"),
        ("```\nscenario,load\na,1\n```\n", "two scenarios or more"),
        ("scenario,load\na,1\n,2\n", "line 3.*no name"),
        ("scenario,load\na,1\nb,#N/A\n", "line 3.*#N/A"),
        ("scenario,load,Load\na,1,1\nb,2,2\n", "Two columns give load"),
        ("load,notes\n1,x\n2,y\n", "no column named scenario"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, message):
    (path := tmp_path / "designs.csv").write_text(text)
    with pytest.raises(pemc.InputError, match=message):
        pemc.compare(pemc.define_from_function(never), path)


def test_a_file_is_read_as_a_book_is(tmp_path):
    (tmp_path / "flat.csv").write_text("maturity,zero rate (%)\n1,3\n10,3\n")
    (path := tmp_path / "trades.csv").write_text(
        "Case;Vol (%);Strike;curve;Notes\nbase;;;;as agreed\nwild;35,5;110%;flat.csv;\n"
    )
    found = pemc.compare("gbm-european", path, {"spot": 50, "strike": 50}, paths=256, **HERE)
    base, wild = (result.terms for result in found.results.values())
    assert (base["vol"], base["strike"], wild["vol"], wild["strike"]) == (0.2, 50, 0.355, 55)
    assert found.results["wild"].origins["curve"] == "the scenario"
    assert "share of the spot" in found.warnings[0]
    frame = pd.DataFrame({"name": ["a", "b"], "strike": [90, 95]})
    assert list(pemc.compare("gbm-european", frame, paths=256, **HERE).results) == ["a", "b"]


def test_a_cell_that_could_be_misread(tmp_path):
    problem = pemc.define_from_function(lambda region="EU", means=(1.0,): random.random())
    (path := tmp_path / "designs.csv").write_text("scenario,region,means\na,NA,10 20\nb,,\n")
    a, b = (each.terms for each in pemc.compare(problem, path, paths=2, **HERE).results.values())
    assert (a["region"], list(a["means"]), b["region"]) == ("NA", [10, 20], "EU")
    path.write_text('scenario,means\na,"10,20"\nb,1 2\n')
    with pytest.raises(pemc.InputError, match=r"line 2.*as 10.20 or as 10 20"):
        pemc.compare(problem, path)


def test_a_scenario_that_raises_is_named_with_the_flags_that_repeat_it(cli, tmp_path):
    (model := tmp_path / "fails.py").write_text(
        "import random\ndef run(risk=0.0):\n    return 1 / (random.random() >= risk)\n"
    )
    (path := tmp_path / "designs.csv").write_text("scenario,risk\nsafe,0\nbold,0.004\n")
    done = cli("estimate", f"{model}:run", "--scenarios", path, "--workers", 0, "--seed", 3)
    assert re.search(r"ZeroDivisionError.*the scenario 'bold'.*risk=0.004", done.stderr, re.DOTALL)
    flags = re.search(r"give (--seed .*)\.", done.stderr)[1].split()
    again = cli("estimate", f"{model}:run", "--scenarios", path, *flags)
    assert ("ZeroDivisionError" in again.stderr, again.stdout.endswith("'bold':\n")) == (True, True)


def test_a_vectorised_scenario_that_raises_is_named_too():
    problem = pemc.define_from_normals(
        "k", [pemc.Parameter("k", 1.0)], lambda theta, z: z[:, 0] + 1 / (theta["k"] - 2), shape=1
    )
    with pytest.raises(pemc.SimulationError, match=r"(?s)seed 1.*the scenario 'two'"):
        pemc.compare(problem, {"one": {}, "two": {"k": 2}}, **HERE)


def test_the_command_chooses_writes_and_draws(cli, tmp_path):
    files = "--out", tmp_path / "a.xlsx", "--plot", tmp_path / "a.png"
    flags = (
        "estimate",
        f"{ROOT}/examples/bank.py:cost",
        "--scenarios",
        f"{ROOT}/examples/tellers.csv",
    )
    flags += "--set", "customers=40", "--best", "lowest", "--indifference", 0.02, "--seed", 1
    found = json.loads(cli(*flags, *files, "--workers", 0, "--json").stdout)
    assert pd.read_excel(files[1])["scenario"].tolist() == list(found["results"])
    assert files[3].read_bytes().startswith(b"\x89PNG")
    assert (
        f"Best: {found['best']}. With 95% confidence, none is lower by 0.02" in cli(*flags).stdout
    )
    assert "Give --scenarios" in cli("estimate", "gbm-asian", "--best", "lowest").stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "scenarios", "options"),
    [
        (QUEUE, LOADS, {"best": "highest", "indifference": 0.02}),
        ("ambulance-diversion", {"a": {}, "b": {"threshold": 5}}, {"quantile": 0.9, "paths": 512}),
    ],
)
def test_any_number_of_workers_gives_the_same_digits(problem, scenarios, options):
    here, there = (pemc.compare(problem, scenarios, seed=1, workers=n, **options) for n in (0, 2))
    assert here.rows() == there.rows()
