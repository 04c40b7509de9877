"""A challenger trains on the book, after the prices, and must beat every model in its way."""

import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

import pemc_ray as pemc
from pemc_ray.core import Purpose, stream
from pemc_ray.nightly import _retrain
from pemc_ray.problems import resolve
from pemc_ray.store import exclusive, open_store
from pemc_ray.training import specify
from pemc_ray.training._simulate import random_theta
from tests.helpers import ROOT
from tests.nightly.desk import BOOK, RATES, TRAINED, write_curve

NAME = "shifted-hjm-swaption"


def entry(samples=1000):
    return (
        f'seed = 0\n[[problems]]\nname = "{NAME}"\nsamples = {samples}\ncurve = "curve.csv"\n'
        "set = { steps_per_year = 6 }\n"
    )


def current(problem=NAME):
    return pemc.load(problem, store="store").version


@pytest.mark.slow
def test_a_promotion_a_rejection_a_repeat_and_a_rollback(night, cli, monkeypatch):
    first, second = night(entry(), None, "2030-01-14").outcome, night(entry(60_000)).outcome
    assert (first["status"], second["status"], second["paid"]) == ("promoted", "promoted", None)
    assert "2030-01-14" in first["market"]["curve"]
    assert second["comparison"]["ci_low"] > 1
    assert pemc.load(NAME, store="store").manifest.parent == first["challenger"]
    assert sum(second["ranges"]["forward"]) / 2 == pytest.approx(0.047, abs=0.001)

    monkeypatch.setattr(_retrain, "can_start_from", lambda *_: False)
    third = night(entry(), None, "2030-01-16")
    assert (third.code, third.outcome["status"], current()) == (0, "rejected", second["challenger"])
    assert (third.outcome["comparison"]["ci_high"] < 1, "did not pay" in third.page) == (True, True)

    assert cli("models", "rollback", NAME, "--store=store").returncode == 0
    assert night(entry(60_000)).outcome == second | {"repeated": True}
    assert current() == first["challenger"]
    assert len(list(Path("store/reports").glob("*.json"))) == 3


@pytest.mark.slow
def test_a_night_prices_explains_and_trains_on_ray(night):
    write_curve("2030-01-14", "2030-01-15", rise=0.05)
    night(f"seed = 0\n{RATES}", BOOK, "2030-01-14")
    here = night()
    shutil.rmtree("store/desks/night/books/hjm-swaption.tuned")
    night(date="2030-01-14")
    there = night(f"seed = 0\n{TRAINED}", None, "2030-01-15", "--workers=1")
    assert (there.code, there.rows, there.change) == (0, here.rows, here.change)
    assert current("hjm-swaption") == there.outcome["challenger"]


@pytest.mark.slow
def test_a_champion_with_earlier_features_defends_its_place(night):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-1-shifted", "store")
    before = current()
    assert (night(entry(200)).outcome["status"], current()) == ("rejected", before)
    assert night(entry(150_000), None, "2030-01-16").outcome["status"] == "promoted"
    assert pemc.load(NAME, store="store").manifest.features.definition == "2"


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "recipe"), [("gbm-asian", "tuned"), ("heston-asian", "hedge")])
def test_a_poor_challenger_loses_to_the_shipped_model_of_any_recipe(
    problem, recipe, night, monkeypatch
):
    monkeypatch.setenv("PEMC_SHIPPED_MODELS", "1")
    monkeypatch.setattr(_retrain, "can_start_from", lambda *_: False)
    outcome = night(f'seed = 0\n[[problems]]\nname = "{problem}"\nsamples = 500').outcome
    assert (outcome["status"], outcome["shipped"][recipe]["ci_high"] < 1) == ("rejected", True)
    assert pemc.estimate(problem, store="store", method="pemc", paths=256).model_version.startswith(
        "shipped"
    )


def test_prices_come_first_and_stand_when_training_fails(night, monkeypatch):
    def fail(*_):
        (seen,) = json.loads(Path("store/reports/2030-01-15-night.json").read_text())["problems"]
        raise MemoryError(f"after {seen['book']['trades']} prices")

    monkeypatch.setattr(_retrain, "train_challenger", fail)
    done = night(TRAINED, BOOK)
    assert (done.code, len(done.rows)) == (1, 2)
    assert done.attention == ["hjm-swaption was not retrained: MemoryError: after 2 prices"]


def test_training_waits_for_another_desks_and_covers_the_books_trades(night):
    write_curve("2030-01-15")
    held = exclusive(open_store("store") / "hjm-swaption" / "tuned" / "locks")
    held.__enter__()
    threading.Timer(3, held.__exit__, (None, None, None)).start()
    done = night(TRAINED, BOOK.replace("2031-01-15", "2045-01-15"))
    outcome, model = done.outcome, pemc.load("hjm-swaption", store="store")
    assert (done.code, outcome["status"], outcome["trades"]) == (0, "promoted", 2)
    assert outcome["paid"] == (outcome["saved_seconds"] > outcome["training_seconds"])
    assert model.manifest.ranges["expiry"] == pytest.approx((1 / 365, 15), abs=0.02)
    assert list(model.learning_curve) == outcome["learning_curve"] != []
    assert night().outcome == outcome | {"repeated": True, "book": done.book | {"repeated": True}}


def test_half_of_training_is_on_the_books_trades_a_few_days_on():
    problem, curve = resolve("hjm-swaption"), pemc.read_curve(ROOT / "examples" / "curve.csv")
    trade = problem.theta({"curve": curve, "expiry": "7Y", "tenor": "3Y", "strike": 0.0123})
    spec = specify(problem, "tuned", None, None, None, 0, trades=[trade])
    thetas = [random_theta(spec, stream(0, Purpose.TRAIN, index)) for index in range(200)]
    near = [theta for theta in thetas if theta["strike"] == 0.0123]
    assert len(near) == pytest.approx(100, abs=4 * 200**0.5 / 2)
    assert {theta["payment_times"] for theta in near} == {trade["payment_times"]}
    rises = [np.log(curve.discount(10) / theta["curve"].discount(10)) / 10 for theta in near]
    assert np.std(rises) == pytest.approx(15e-4, rel=4 / (2 * len(near)) ** 0.5)


QUEUE = """import random
def run(load=0.8):
    wait = total = 0.0
    for _ in range(40):
        total += (wait := max(wait + random.expovariate(1) - random.expovariate(load), 0))
    return {}
"""


@pytest.mark.slow
@pytest.mark.parametrize("output", [None, "total"])
def test_a_night_retrains_a_functions_network(night, output):
    Path("model.py").write_text(QUEUE.format("dict(total=total, last=wait)" if output else "total"))

    def train(samples, date):
        own = f'name = "model.py:run"\nsamples = {samples}\nranges = {{ load = [0.7, 0.9] }}\n'
        done = night(
            f"seed = 0\n[[problems]]\n{own}" + f'output = "{output}"' * bool(output), None, date
        )
        assert done.code == 0, done.log
        return done.outcome

    first, second = train(200, "2030-01-14"), train(4000, "2030-01-15")
    assert (first["status"], second["status"]) == ("promoted", "promoted")
    assert second["comparison"]["ci_low"] > 1
    options = {"output": output, "store": "store"}
    assert pemc.load("model.py:run", **options).manifest.parent == first["challenger"]
    result = pemc.estimate("model.py:run", paths=200, seed=1, workers=0, **options)
    assert (result.model_version, result.gain > 3) == (second["challenger"], True)

    # Its draws move, so the champion cannot defend its place.
    Path("model.py").write_text(Path("model.py").read_text().replace("    for _", "\n    for _"))
    assert train(200, "2030-01-16")["status"] == "promoted"
    assert not pemc.estimate("model.py:run", paths=200, seed=1, workers=0, **options).warnings
