import datetime
import json
import shutil

import pytest

import pemc_ray as pemc
from pemc_ray.problems._registry import resolve
from pemc_ray.store._folder import open_store
from pemc_ray.store._lock import exclusive
from pemc_ray.workflows import _nightly
from pemc_ray.workflows._nightly_config import read_config
from pemc_ray.workflows._nightly_market import market_of
from tests.helpers import ROOT

NAME = "shifted-hjm-swaption"


@pytest.fixture
def night(cli, tmp_path):
    shutil.copy(ROOT / "examples" / "curve.csv", tmp_path)

    def run(date, samples=1000, curve="curve.csv", workers=0, more=""):
        (tmp_path / "night.toml").write_text(
            f'store = "store"\nseed = 0\nworkers = {workers}\n{more}\n'
            f'[[problems]]\nname = "{NAME}"\nsamples = {samples}\ncurve = "{curve}"\n'
            "set = { steps_per_year = 6 }\n"
        )
        done = cli("nightly", tmp_path / "night.toml", "--date", date, "--json")
        return done.returncode, json.loads(done.stdout)["problems"][
            -1
        ] if done.stdout else done.stderr

    return run


def current(tmp_path):
    return pemc.load(NAME, store=tmp_path / "store").version


@pytest.mark.slow
def test_a_promotion_a_rejection_a_repeat_and_a_rollback(night, cli, tmp_path, monkeypatch):
    (_, first), (_, second) = night("2030-01-14"), night("2030-01-15", samples=150_000)
    assert (first["status"], second["status"]) == ("promoted", "promoted")
    assert "2030-01-14" in first["market"]["curve"]
    assert second["comparison"]["ci_low"] > 1
    assert pemc.load(NAME, store=tmp_path / "store").manifest.parent == first["challenger"]
    assert sum(second["ranges"]["forward"]) / 2 == pytest.approx(0.047, abs=0.001)

    monkeypatch.setattr(_nightly, "can_start_from", lambda *_: False)
    code, third = night("2030-01-16")
    assert (code, third["status"], third["comparison"]["ci_high"] < 1) == (0, "rejected", True)
    assert current(tmp_path) == second["challenger"]

    assert cli("models", "rollback", NAME, "--store", tmp_path / "store").returncode == 0
    assert night("2030-01-15") == (0, second | {"repeated": True})
    assert current(tmp_path) == first["challenger"]
    assert len(list(tmp_path.glob("store/reports/*.json"))) == 3


@pytest.mark.slow
def test_three_nights_replay_from_the_treasurys_file_on_ray(night, real_file, tmp_path):
    for date in ("2023-10-05", "2023-10-06", "2023-10-10"):
        code, outcome = night(date, 50_000, real_file("treasury-par-2023.csv"), workers=1)
        assert (code, date in outcome["market"]["curve"]) == (0, True)
        assert (
            current(tmp_path)
            == outcome["challenger" if outcome["status"] == "promoted" else "champion"]
        )


def test_one_problems_failure_stops_no_other(night):
    code, outcome = night("2030-01-15", more='[[problems]]\nname = "absent"')
    assert (code, outcome["status"]) == (2, "promoted")


@pytest.mark.parametrize(
    ("date", "curve", "message"),
    [
        ("2030-02-01", "curve.csv", "stale"),
        ("2029-01-01", "curve.csv", "no curve"),
        ("2030-01-15", "absent.csv", "Cannot read"),
    ],
)
def test_bad_market_data_trains_nothing(date, curve, message, night, tmp_path):
    code, outcome = night(date, curve=curve)
    assert (code, message in outcome["error"]) == (2, True)
    assert not list(tmp_path.rglob("manifest.json"))


def test_overlapping_runs_are_kept_apart(night, tmp_path):
    with exclusive(open_store(tmp_path / "store") / NAME / "tuned" / "locks"):
        code, outcome = night("2030-01-15")
    assert (code, "Another run" in outcome["error"]) == (1, True)


def test_a_mistyped_key_is_named(night):
    code, message = night("2030-01-15", more="max_age_day = 3")
    assert (code, "Did you mean 'max_age_days'" in message) == (2, True)


def test_the_example_is_a_valid_config():
    assert read_config(ROOT / "examples" / "nightly.toml").problems[0].curve == str(
        ROOT / "examples" / "curve.csv"
    )


def test_the_file_may_give_the_curves_kind(tmp_path):
    (tmp_path / "curve.csv").write_text("Date,1Y,30Y\n2030-03-29,3,3.5")
    (path := tmp_path / "night.toml").write_text(
        f'[[problems]]\nname = "{NAME}"\ncurve = "curve.csv"\ncurve_kind = "zero"'
    )
    assert market_on(path, datetime.date(2030, 3, 29))["curve"].source.startswith("zero rates")


def market_on(path, night):
    config = read_config(path)
    return market_of(config, config.problems[0], resolve(NAME), night, None).values


def test_the_feds_weekly_file_may_be_older_than_a_daily_one(tmp_path):
    (tmp_path / "curve.csv").write_text("Date,SVENY01,SVENY30\n2030-03-29,3,3.5")
    (path := tmp_path / "night.toml").write_text(
        f'[[problems]]\nname = "{NAME}"\ncurve = "curve.csv"'
    )
    assert market_on(path, datetime.date(2030, 4, 9))["curve"].date == datetime.date(2030, 3, 29)
    with pytest.raises(pemc.InputError, match="stale"):
        market_on(path, datetime.date(2030, 4, 16))


@pytest.mark.slow
def test_a_champion_with_earlier_features_defends_its_place(night, tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-1-shifted", tmp_path / "store")
    before = current(tmp_path)
    code, outcome = night("2030-01-15", samples=200)
    assert (code, outcome["status"], current(tmp_path)) == (0, "rejected", before)
    code, outcome = night("2030-01-16", samples=150_000)
    assert (code, outcome["status"]) == (0, "promoted")
    assert pemc.load(NAME, store=tmp_path / "store").manifest.features.definition == "2"
