"""Several outputs of vectorised simulators and of the ambulance study."""

import json

import numpy as np
import pandas as pd
import pytest

import pemc_ray as pemc
from tests.helpers import assert_near

HERE = {"seed": 1, "workers": 0}
FORMS = {
    "dict": (dict, "value"),
    "frame": (pd.DataFrame, "value"),
    "array": (lambda columns: np.column_stack(list(columns.values())), ["a", "b"]),
}


def problems(form, output, rows):
    def columns(z):
        rows.append(len(z))
        return form({"a": z[:, 0] ** 2 + z[:, 1], "b": 30 * (z[:, 0] ** 2 + z[:, 1])})

    def simulate(_, rng, n):
        return (z := rng.standard_normal((n, 2)))[:, :1], columns(z)

    law = pemc.standard_normal(1)
    return (
        pemc.define("two", [], simulate, features=["z"], law=law, output=output),
        pemc.define_from_normals("two", [], lambda _, z: columns(z), shape=2, output=output),
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"method": "mc"}, {"adapt": True}])
def test_outputs_come_from_one_simulation_of_the_same_paths(form, options):
    for problem in problems(*FORMS[form], rows := []):
        rows.clear()
        results = pemc.estimate_outputs(problem, paths=2**15, **options, **HERE)
        assert results["b"].value == pytest.approx(30 * results["a"].value, rel=1e-6)
        assert_near(results["a"], 1)
        assert sum(rows) < 1.5 * 2**15


def test_a_tolerance_is_for_the_outputs_named():
    problem, _ = problems(dict, "value", [])
    results = pemc.estimate_outputs(problem, output=["a"], tolerance=0.02, **HERE)
    assert results["a"].half_width <= 0.02 < results["b"].half_width
    assert results["b"].warnings == ()
    with pytest.raises(pemc.InputError, match="several outputs: a, b"):
        pemc.estimate(problem, **HERE)
    with pytest.raises(pemc.InputError, match="no output 'c'"):
        pemc.estimate(problem, output="c", **HERE)
    assert pemc.check(problem, seed=0).passed


def test_an_output_with_a_model_shares_its_paths_with_one_that_has_none(tmp_path):
    seen = []

    def simulate(_, rng, n):
        seen.append((z := rng.standard_normal((n, 2)))[:, 1])
        return z[:, :1], {"a": 5 * z[:, 0] + z[:, 1], "b": z[:, 1]}

    law, linear = pemc.standard_normal(1), pemc.Linear()
    problem = pemc.define("two", [], simulate, features=["z"], law=law, predictor=linear)
    pemc.train(problem, output="a", samples=200_000, store=tmp_path, **HERE)
    a, b = pemc.estimate_outputs(problem, paths=5000, store=tmp_path, **HERE).values()
    assert (a.method, b.method) == ("pemc", "mc")
    # What the control leaves of a is b itself.
    assert abs(a.value - b.value) < b.std_error / 3


def test_the_ambulance_gives_waits_and_diversions_on_request(cli, tmp_path):
    flags = "estimate", "ambulance-diversion", "--paths", 256, "--workers", 0, "--json"
    assert "outputs" not in json.loads(cli(*flags).stdout)
    both = json.loads(cli(*flags, "--output", "mean_wait", "--output", "diversions").stdout)
    assert both["value"] == both["outputs"]["deaths"]["value"]
    swept = pemc.sweep(
        "ambulance-diversion", "threshold", [0, 10**6], output="diversions", paths=64, **HERE
    )
    assert swept.results[0].value > swept.results[1].value == 0
