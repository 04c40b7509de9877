"""Functions of one replication, as their users meet them."""

import enum
import json
import logging
import math
import os
import random
import re
import shutil
import time

import numpy as np
import pandas as pd
import pytest

import pemc_ray as pemc
from benchmarks import queues
from pemc_ray.cluster import pack, unpack
from pemc_ray.evaluation.replications import _controls
from pemc_ray.problems import resolve
from tests.helpers import ROOT, assert_near

BANK = f"{ROOT}/examples/bank.py:run"
HERE = {"seed": 1, "workers": 0}


def lindley(load=0.8, seed=None):
    """The mean wait of the first 60 customers of one server."""
    rng, wait, total = random.Random(seed), 0.0, 0.0
    for _ in range(60):
        total += (wait := max(wait + rng.expovariate(1) - rng.expovariate(load), 0))
    return total / 60


QUEUE = pemc.define_from_function(lindley, [pemc.Parameter("load", 0.8, range=(0.6, 0.9))])


def plain_loop(function, count):
    values = np.array([np.ravel(function(seed=seed)) for seed in range(count)])
    return values.mean(axis=0), values.std(axis=0) / count**0.5


@pytest.mark.parametrize(
    ("function", "count"),
    [(queues.clinic, 200), (queues.network, 80), (queues.treatment_centre, 50)],
)
def test_libraries_agree_with_their_own_replications(function, count):
    results = pemc.estimate_outputs(pemc.define_from_function(function), paths=count, **HERE)
    for result, mean, error in zip(results.values(), *plain_loop(function, count), strict=True):
        assert abs(result.value - mean) <= 4 * math.hypot(result.std_error, error)
        assert not any("generator" in text for text in result.warnings)
    assert max(result.gain or 0 for result in results.values()) > 1.5


def test_a_long_mmc_queue_agrees_with_erlangs_formula():
    result = pemc.estimate(BANK, {"load": 0.5, "customers": 2000}, paths=120, **HERE)
    waiting = 1.5**3 / 6 / 0.5
    # Opening empty lowers the mean by about one part in the number of customers, a few times over.
    assert_near(result, waiting / (1 + 1.5 + 1.5**2 / 2 + waiting) / 1.5, 1e-3)


def test_parameters_come_from_the_defaults():
    class Rule(enum.Enum):
        FIRST, LAST = 1, 2

    seen = []

    def model(rate=5, count=2, servers: int = 1, name="a", rule=Rule.FIRST, log=[], *, run=0):  # noqa: B006
        seen.append((rate, list(range(count)), servers, name, rule, list(log), run))
        log.append(1)
        return random.random()

    problem = pemc.define_from_function(model, seed_argument="run")
    values = {"rate": "5.5", "count": 3, "name": "7", "rule": "LAST", "log": "4, 5"}
    pemc.estimate(problem, values, paths=2, **HERE)
    assert [call[:-1] for call in seen] == [(5.5, [0, 1, 2], 1, "7", Rule.LAST, [4, 5])] * 2
    assert seen[0][-1] != seen[1][-1]
    with pytest.raises(pemc.InputError, match="servers must be a whole number"):
        problem.theta({"servers": 1.5})
    with pytest.raises(pemc.InputError, match="argument size must be a keyword with a default"):
        pemc.define_from_function(lambda size: 0)


@pytest.mark.parametrize("form", [dict, pd.Series, lambda row: pd.DataFrame([row])])
def test_several_outputs(form):
    def model():
        return form({"u": (u := random.random()), "twice": 2 * u, "label": "base"})

    problem = pemc.define_from_function(model)
    results = pemc.estimate_outputs(problem, paths=50, **HERE)
    assert results["twice"].value == pytest.approx(2 * results["u"].value)
    assert pemc.estimate(problem, output="u", paths=50, **HERE).value == results["u"].value
    with pytest.raises(pemc.InputError, match="several outputs: u, twice"):
        pemc.estimate(problem, **HERE)


def test_a_tolerance_holds_for_the_outputs_named_and_the_run_repeats():
    problem = pemc.define_from_function(lambda seed: {"a": (w := lindley(seed=seed)), "b": 50 * w})
    results = pemc.estimate_outputs(problem, output="a", tolerance=0.05, **HERE)
    assert results["a"].half_width <= 0.05 < results["b"].half_width
    assert not results["b"].warnings
    again = pemc.estimate(problem, output="a", method="pemc", paths=results["a"].paths, **HERE)
    assert again.value == results["a"].value


def test_replications_past_the_fit_take_it_as_it_stands(monkeypatch):
    monkeypatch.setattr(_controls, "FITTED", 203)
    result, (mean, error) = pemc.estimate(QUEUE, paths=1500, **HERE), plain_loop(lindley, 8000)
    assert_near(result, mean[0], 4 * error[0])
    assert result.gain > 3
    assert pemc.estimate(QUEUE, paths=204, **HERE).paths == 204  # Most folds get no later one.


def test_a_budget_gives_a_result_that_repeats():
    result = pemc.estimate(QUEUE, budget=0.5, **HERE)
    assert pemc.estimate(QUEUE, paths=result.paths, **HERE).value == result.value


def test_a_sweep_shares_numbers_source_by_source():
    def model(extra: int = 0):
        for _ in range(extra):  # With one stream, these would put all that follows out of step.
            random.random()
        return lindley(0.8 + extra / 1000, None) + random.gauss(0, 1)

    swept = pemc.sweep(pemc.define_from_function(model), "extra", [0, 5], paths=200, **HERE)
    change = swept.difference(1, 0)
    assert 0 < change.ci_low < change.ci_high < change.ci_low + swept.results[0].half_width / 4


def test_training_learns_and_a_stale_model_is_set_aside(tmp_path):
    model = pemc.train(QUEUE, samples=2500, store=tmp_path, **HERE)
    fitted = pemc.estimate(QUEUE, {"load": 0.75}, paths=1000, **HERE)
    trained = pemc.estimate(QUEUE, {"load": 0.75}, paths=1000, store=tmp_path, **HERE)
    assert (trained.model_version, fitted.model_version) == (model.version, None)
    assert model.manifest.metrics.variance_ratio > 4
    assert trained.gain > 5
    assert_near(trained, fitted)
    edited = pemc.define_from_function(lambda load=0.8: random.random(), name=QUEUE.name)
    assert "Train it again" in pemc.estimate(edited, store=tmp_path, paths=200, **HERE).warnings[0]


def test_each_output_has_its_own_models(tmp_path):
    problem = pemc.define_from_function(lambda: {"a b": random.random(), "value": random.random()})
    model = pemc.train(problem, output="a b", samples=200, store=tmp_path, **HERE)
    assert pemc.load(problem, output="a b", store=tmp_path).version == model.version
    for given in ({"store": tmp_path}, {"model": model}):
        results = pemc.estimate_outputs(problem, paths=50, **given, **HERE)
        assert [result.model_version for result in results.values()] == [model.version, None]
    assert pemc.estimate(problem, output="value", paths=50, **HERE).value == results["value"].value


def test_check_lists_the_sources(cli, tmp_path):
    (path := tmp_path / "two.py").write_text(
        "import random\ndef run():\n    a = random.gauss(0, 3)\n    return a + random.gauss(0, 1)\n"
    )
    found = json.loads(cli("check", f"{path}:run", "--seed", 0, "--json").stdout)
    shares = {each["source"]: each["explains"]["value"] for each in found["sources"]}
    assert shares == pytest.approx({"two.py, line 3": 0.9, "two.py, line 4": 0.1}, abs=0.05)
    assert found["passed"]


def test_check_fails_where_recording_changes_the_law():
    def model(seed):  # It tells our generators from numpy's.
        return (rng := np.random.default_rng(seed)).normal() + ("pemc" in type(rng).__module__)

    assert "between recorded and plain" in pemc.check(pemc.define_from_function(model)).faults[0]


def test_a_failure_gives_its_traceback_and_a_command_that_repeats_it(cli, tmp_path):
    (path := tmp_path / "fails.py").write_text(
        "import random\ndef run(rate=2):\n    print('noise')\n"
        "    return 1 / (random.random() > 0.02)"
    )
    done = cli("estimate", f"{path}:run", "--workers", 0, "--seed", 3)
    assert (done.returncode, done.stdout) == (2, "")
    assert re.search(r"ZeroDivisionError.*fails.py\", line 4.*rate=2", done.stderr, re.DOTALL)
    flags = re.search(r"give (--seed .*)\.", done.stderr)[1].split()
    again = cli("estimate", f"{path}:run", *flags)
    assert (again.stderr, again.stdout) == (done.stderr, "noise\n")


def test_a_timeout_interrupts_the_model():
    def model():
        while True:
            try:  # noqa: SIM105
                time.sleep(1)
            except Exception:
                pass

    with pytest.raises(pemc.SimulationError, match=r"(?s)timeout of 0.05 s.*time.sleep.*seed 1"):
        pemc.estimate(pemc.define_from_function(model), timeout=0.05, **HERE)


@pytest.mark.parametrize(
    ("late", "message"),
    [
        ({"a": 1}, "'b' is missing"),
        ({"a": 1, "b": math.nan}, "'b' is nan"),
        ({"a": 1, "b": None}, "'b' is None"),
        ({"a": 1, "b": [1, 2]}, r"'b' is \[1, 2\]"),
        (None, "'value' is None"),
    ],
)
def test_a_bad_output_is_named(late, message):
    problem = pemc.define_from_function(
        lambda: late if random.random() < 0.05 else {"a": 1, "b": 2}
    )
    with pytest.raises(pemc.SimulationError, match=message):
        pemc.estimate_outputs(problem, **HERE)


def test_printing_is_muted_at_every_level(capfd):
    def model():
        print("python")
        os.write(2, b"descriptor")
        return random.random()

    pemc.estimate(pemc.define_from_function(model), paths=5, **HERE)
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_gives_the_first_replications_and_progress_is_reported(caplog):
    calls = []

    def model():
        calls.append(time.sleep(0.004))
        if len(calls) == 400:
            raise KeyboardInterrupt
        return random.random()

    problem = pemc.define_from_function(model)
    with caplog.at_level(logging.INFO, "pemc_ray"):
        result = pemc.estimate(problem, paths=10_000, **HERE)
    assert "interrupted" in result.warnings[0]
    assert re.search(r"\d+ of 10,000 replications, value ± [\d.e-]+, [\d:]+ left", caplog.text)
    assert result.value == pemc.estimate(problem, paths=result.paths, **HERE).value


def test_a_model_may_compile_some_of_its_draws():
    import numba

    normal = numba.njit(lambda: np.random.normal())  # noqa: NPY002
    problem = pemc.define_from_function(lambda rng: normal() + rng.normal(0, 3))
    assert pemc.estimate(problem, paths=200, **HERE).gain > 4


def test_a_model_that_takes_only_numpys_own_generator_runs_unrecorded():
    def model(rng):
        if "numpy" not in type(rng).__module__.partition(".")[0]:
            raise TypeError
        return rng.random()

    result = pemc.estimate(pemc.define_from_function(model), paths=200, **HERE)
    assert (result.method, "without a control" in result.warnings[0]) == ("mc", True)


def test_the_command_writes_a_table_and_a_picture(cli, tmp_path):
    (path := tmp_path / "two.py").write_text(
        "import random\nprint('noise')\ndef run(mean=1, run_number=0):\n"
        "    return {'a': random.Random(run_number).gauss(mean, 1), 'b': 2}"
    )
    assert "--seed-argument" in cli("estimate", f"{path}:run").stderr
    files = "--out", tmp_path / "a.csv", "--plot", tmp_path / "a.png"
    flags = "--seed-argument", "run_number", "--set", "mean=2.5", "--paths", 200, "--workers", 0
    outputs = json.loads(cli("estimate", f"{path}:run", *flags, *files, "--json").stdout)["outputs"]
    table = pd.read_csv(files[1], index_col="output")
    assert table["value"].to_dict() == pytest.approx({k: v["value"] for k, v in outputs.items()})
    assert outputs["a"]["value"] == pytest.approx(2.5, abs=0.1)
    assert files[3].read_bytes().startswith(b"\x89PNG")


def test_a_book_of_functions(tmp_path):
    (path := tmp_path / "book.csv").write_text(
        f"id,problem,load,customers\na,{BANK},0.5,9\nb,{BANK},2,9"
    )
    light, heavy = pemc.price_book(path, **HERE).rows
    assert 0 < light["ci_high"] < heavy["ci_low"]


@pytest.fixture
def folder(tmp_path):
    """A model with a module that it imports late, and with data that it finds in three ways."""
    # No other module may hold a generator of its seed: the two would count as one, but only here.
    (home := tmp_path / "study" / "model" / "data").mkdir(parents=True)
    (home / "mean.txt").write_text("2")
    (home.parent / f"late_{tmp_path.name}.py").write_text("from random import gauss\n")
    (home.parent / "model.py").write_text(
        "from pathlib import Path\nfrom random import random\nimport numpy as np\n"
        "DATA, RNG = Path(__file__).parent / 'data', np.random.default_rng(271828)\n"
        f"def run():\n    from late_{tmp_path.name} import gauss\n"
        "    files = DATA / 'mean.txt', Path(__file__).parent / 'data/mean.txt'\n"
        "    mean = sum(float(f.read_text()) for f in (*files, Path('model/data/mean.txt')))\n"
        "    return mean + gauss(0, 1) + random() - RNG.random()\n"
    )
    return tmp_path / "study"


def test_the_folder_reaches_a_worker_that_lacks_it(folder, monkeypatch, tmp_path):
    monkeypatch.chdir(folder)
    packed = pack(resolve("model/model.py:run"))
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(folder)
    assert_near(pemc.estimate(unpack(packed), paths=200, **HERE), 6)


@pytest.mark.slow
def test_any_number_of_workers_gives_the_same_digits(folder, monkeypatch):
    monkeypatch.chdir(folder)
    here, there = (
        pemc.estimate("model/model.py:run", paths=300, seed=1, workers=n) for n in (0, 2)
    )
    assert (here.value, here.half_width) == (there.value, there.half_width)


@pytest.mark.slow
def test_training_on_ray(cli, tmp_path):
    flags = "--range", "load=0.7:0.9", "--set", "customers=60", "--samples", 3000, "--seed", 0
    done = cli("train", BANK, *flags, "--store", tmp_path, "--json")
    assert json.loads(done.stdout)["metrics"]["variance_ratio"] > 3
