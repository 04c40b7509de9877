import dataclasses
import io
import json
import runpy
import subprocess
import sys

import numpy as np
import pytest

import pemc_ray as pemc
from tests.helpers import ROOT

CURVE = ROOT / "examples" / "curve.csv"


def test_help_loads_nothing_heavy():
    code = "import sys, pemc_ray.cli._app; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "numba", "ray", "torch", "pydantic"} & set(loaded.stdout.split())


@pytest.mark.slow
def test_json_is_the_results_fields_and_nothing_else_even_on_ray(tmp_path):
    flags = ["hjm-swaption", "--curve", CURVE, "--date", "2030-01-14", "--paths=5000", "--seed=0"]
    command = [sys.executable, ROOT / "pipelines" / "evaluate.py", *flags, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
    here = pemc.estimate(
        "hjm-swaption", {"curve": pemc.read_curve(CURVE, "2030-01-14")}, paths=5000, seed=0
    )
    printed = json.loads(done.stdout)
    assert (printed.keys(), printed["value"]) == (dataclasses.asdict(here).keys(), here.value)
    assert "par yields of 2030-01-14" in done.stderr
    assert "Starting Ray" in done.stderr


def test_train_hjm_runs_its_own_stages_and_they_train_what_train_does(tmp_path):
    stages = runpy.run_path(ROOT / "pipelines" / "train_hjm.py")["pipeline"]
    published = []

    def pipeline(training):
        published.append(stages(training))
        return published[0]

    flags = [f"--store={tmp_path}", "--samples=2000", "--seed=0", "--workers=0"]
    with pytest.raises(SystemExit, match="0"):
        pemc.main(["train", "hjm-swaption", *flags], pipeline=pipeline)
    assert pemc.load("hjm-swaption", store=tmp_path).version == published[0].version
    usual = pemc.train("hjm-swaption", store=tmp_path, samples=2000, seed=0, workers=0)
    np.testing.assert_equal(dict(published[0].weights), dict(usual.weights))


def test_problems_lists_parameters_with_units_defaults_and_ranges(cli):
    assert "ambulance-diversion" in cli("problems").stdout
    lines = cli("problems", "hjm-swaption").stdout.splitlines()
    assert next(line for line in lines if line.startswith("sigma0")).split() == [
        *("sigma0", "0.02", "decimal/√year", "0.003:0.03", "0.003:0.03", "0.01:0.03", "0.003:0.03")
    ]


def test_train_and_the_models_commands(cli, tmp_path):
    def run(*arguments):
        done = cli(*arguments, "--store", tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done.stdout

    flags = (
        "--samples",
        2000,
        "--workers",
        0,
        "--range",
        "vol=0.1:0.2",
        "--set",
        "kind=put",
        "--json",
    )
    first, second = (run("train", "gbm-lookback", *flags) for _ in range(2))
    assert (first["ranges"]["vol"], first["fixed"]) == ([0.1, 0.2], {"kind": "put"})
    assert [row["current"] for row in run("models", "list", "--json")["models"]] == [False, True]
    run("models", "promote", "gbm-lookback", first["version"])
    assert run("models", "show", "gbm-lookback", "--json") == first
    assert "removed nothing" in run("models", "prune", "--keep", 0)
    assert second["version"] in run("models", "rollback", "gbm-lookback")
    run("models", "promote", "gbm-lookback", first["version"])
    result = run(
        "estimate", "gbm-lookback", "--method", "pemc", "--set", "vol=0.5", "--greeks", "--json"
    )
    assert result["model_version"] == result["greeks"]["vega"]["model_version"] == first["version"]
    assert "vol=0.5 is not in" in result["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("estimate hjm-swapton", "Did you mean 'hjm-swaption'"),
        ("estimate hjm-swaption --set expiry", "NAME=VALUE"),
        ("estimate hjm-swaption --set expiry=nan", "finite"),
        (f"estimate hjm-swaption --curve {CURVE} --set tenor=30", "ends at 30 years"),
        (f"estimate hjm-swaption --curve {CURVE} --date 2030-01-01", "nearest date"),
        ("estimate hjm-swaption --date 2030-01-01", "--curve"),
        (f"estimate ambulance-diversion --curve {CURVE}", "takes no curve"),
        ("estimate hjm-swaption --method pemc", "pemc train hjm-swaption"),
        ("estimate hjm-swaption --version 1", "has no version"),
        ("estimate heston-asian --method cv", "no classical control"),
        ("train gbm-asian --range vol=1", "NAME=LO:HI"),
        ("models rollback gbm-asian", "no earlier version"),
        ("reproduce hjn", "Did you mean 'hjm'"),
        ("nightly absent.toml", "Cannot read"),
        ("estimate hjm-swaption --sweep expiry=1,2 --sweep=tenor=1,2", "a sweep is of one"),
    ],
)
def test_bad_input_exits_2_with_one_message(arguments, message, cli):
    done = cli(*arguments.split())
    assert (done.returncode, done.stdout, done.stderr.count("Error: ")) == (2, "", 1)
    assert message in done.stderr


def test_check_exits_0_on_a_pass_and_names_the_feature_otherwise(cli, tmp_path):
    example = (ROOT / "examples" / "inventory.py").read_text()
    (tmp_path / "wrong.py").write_text(
        example.replace("draw=markets", "draw=lambda *a: markets(*a) * [1, 1, 1.2, 1]")
    )
    assert cli("check", "gbm-lookback", "--seed", 0).returncode == 0
    done = cli("check", f"{tmp_path}/wrong.py:problem", "--seed", 0)
    assert (done.returncode, "demand in quarter 3" in done.stderr) == (2, True)


def test_what_others_print_stays_out_of_the_json(cli, tmp_path):
    example = (ROOT / "examples" / "cliquet.py").read_text()
    (tmp_path / "loud.py").write_text(f"{example}\nprint('noise')\n")
    done = cli("estimate", f"{tmp_path}/loud.py:problem", "--method=mc", "--paths=256", "--json")
    assert (json.loads(done.stdout)["paths"], "noise" in done.stderr) == (256, True)


def test_a_curve_of_no_stated_kind_warns_until_the_flag_gives_one(cli, tmp_path):
    (path := tmp_path / "curve.csv").write_text("Date,1Y,30Y\n2030-03-29,3,3.5")
    flags = ("estimate", "hjm-swaption", "--paths", 256, "--workers", 0)
    assert "Warning: " in cli(*flags, "--curve", path).stderr.partition("--curve-kind")[0]
    told = cli(*flags, "--curve", path, "--curve-kind", "zero").stderr
    assert ("zero rates of 2030-03-29" in told, "--curve-kind" in told) == (True, False)
    assert "Give --curve too" in cli(*flags, "--curve-kind", "zero").stderr


def test_the_last_of_a_repeated_flag_wins_with_a_warning(cli, tmp_path):
    flags = ("--seed", 1, "--paths=256", "--seed=2", "--set=expiry=1", "--set=tenor=1", "--json")
    done = cli("estimate", "hjm-swaption", *flags, "--method=mc", "--json")
    assert json.loads(done.stdout)["seed"] == 2
    assert done.stderr == "Warning: --seed is given 2 times. The last, 2, counts.\n"
    assert "--store is given 2" in cli("models", "list", "--store=a", "--store", tmp_path).stderr


def test_users_names_stand_as_typed_in_tables_and_plots(cli, tmp_path):
    name = "[b]cost [/day] in $^_ or $ :x:"
    (model := tmp_path / "model.py").write_text(
        f"import random\ndef run(value=1.0): return {{{name!r}: value * random.random(), 'b': 1}}"
    )
    flags = [f"{model}:run", "--paths=50", "--method=mc", "--workers=0"]
    flags += ["--out", table := tmp_path / "out.csv", "--plot", plot := tmp_path / "out.svg"]
    for more in ([], ["--sweep=value=7,9", "--output", name]):
        assert name in cli("estimate", *flags, *more).stdout
        # The file has each text as a comment, as matplotlib was given it.
        assert name in plot.read_text().replace("\\$", "$")
    assert table.read_text().startswith("value (swept),value,")


@pytest.mark.parametrize(
    ("arguments", "last"), [("estimate --help", "--plot"), ("problems hjm-swaption", "accruals")]
)
@pytest.mark.parametrize("errors", ["strict", "surrogateescape"])  # Windows has the second.
def test_output_survives_an_encoding_without_our_symbols(arguments, last, errors, monkeypatch):
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252", errors))
    with pytest.raises(SystemExit, match="0"):
        pemc.main(arguments.split())
    out.flush()
    assert last in out.buffer.getvalue().decode("cp1252")
