import textwrap

import numpy as np
import pytest
from scipy import stats

import pemc_ray as pemc
from pemc_ray.problems._projections import chi_square
from tests.evaluation.toy import CALL, exact
from tests.helpers import ROOT, assert_near, price

RHO = [pemc.Parameter("rho", 0.9, range=(0.8, 0.95))]


def linear_gaussian(theta, rng, n):
    x, noise = rng.standard_normal((2, n))
    return x, 3 + theta["rho"] * x + np.sqrt(1 - theta["rho"] ** 2) * noise


def gaussian(predictor=None, **options):
    cheap = {"draw": lambda _, rng, n: rng.standard_normal(n)}
    return pemc.define(
        "gaussian", RHO, linear_gaussian, features=["x"], predictor=predictor, **options or cheap
    )


def test_the_papers_linear_gaussian_example_gives_its_variance_ratio():
    n, draws = 50_000, 500_000
    result = price(gaussian(), model=lambda theta, x: theta["rho"] * x[:, 0], paths=n, draws=draws)
    assert_near(result, 3)
    # With the best coefficient, Var PEMC / Var MC = 1 - ρ² / (1 + n / N).
    ratio = 1 - 0.81 / (1 + n / draws)
    assert n * result.std_error**2 == pytest.approx(ratio, rel=4.5 * np.sqrt(2 / n) + 0.01)


@pytest.mark.parametrize(
    "predictor", [pemc.Network(), pemc.Forest(trees=20, min_leaf=40), pemc.Linear()], ids=str
)
def test_each_predictor_learns_it_and_is_stored(predictor, tmp_path):
    problem = gaussian(predictor, law=pemc.independent(stats.norm()))
    model = pemc.train(problem, store=tmp_path, samples=30_000, seed=0, workers=0)
    result = price(problem, method="pemc", store=tmp_path)
    assert_near(result, 3)
    assert result.rho == pytest.approx(0.9, abs=0.015)
    assert result.value == price(problem, method="pemc", model=model).value
    assert {path.suffix for path in tmp_path.rglob("versions/*/*")} == {".json", ".safetensors"}


@pytest.mark.parametrize(
    "g", [lambda _, x: np.zeros(len(x)), lambda _, x: 1e6 * np.cos(99 * x[:, 0])]
)
def test_a_useless_g_leaves_the_estimate_right_and_is_reported(g):
    result = price(gaussian(), model=g, method="pemc")
    assert_near(result, 3)
    assert "PEMC did not help" in result.warnings[0]


@pytest.mark.parametrize("shape", [1, 5, 60, (30, 2), (3, 20)], ids=str)
def test_a_function_of_normals_needs_no_law_and_no_model(shape):
    def payoff(_, z):
        assert z.shape[1:] == (shape if isinstance(shape, tuple) else (shape,))
        flat = z.reshape(len(z), -1)
        return np.maximum(flat.sum(axis=1) / np.sqrt(flat.shape[1]), 0) + (flat**2).mean(axis=1)

    problem = pemc.define_from_normals("bent", [], payoff, shape=shape)
    assert pemc.check(problem, seed=0).passed
    result = price(problem, adapt=True, method="pemc", paths=2**13)
    assert_near(result, 1 + stats.norm.pdf(0))
    assert result.rho > 0.75


def test_adapting_refines_a_poor_model_and_repeats(trained):
    options = {"model": trained(CALL), "method": "pemc"}  # A straight line, for a hinged payoff.
    before, after = (price(CALL, adapt=adapt, **options) for adapt in (False, True))
    assert_near(after, exact())
    assert before.rho < 0.9 < 0.98 < after.rho
    assert after.value == price(CALL, adapt=True, **options).value


@pytest.mark.parametrize("freedom", [1, 39, 40, 250, 50_000])
def test_sobol_draws_of_the_leftover_are_chi_square(freedom):
    z = np.linspace(-6.5, 6.5, 301)
    exact = np.where(
        z < 0, stats.chi2.ppf(stats.norm.cdf(z), freedom), stats.chi2.isf(stats.norm.sf(z), freedom)
    )
    np.testing.assert_allclose(chi_square(z, freedom), exact, atol=1e-7 * np.sqrt(freedom), rtol=0)


@pytest.mark.parametrize("name", ["cliquet", "inventory"])
@pytest.mark.slow
def test_the_examples_are_short_and_their_models_price_on_ray(name, trained):
    file = ROOT / "examples" / f"{name}.py"
    assert len(file.read_text().splitlines()) < 60
    model = trained(f"{file}:problem", samples=30_000)
    result = price(f"{file}:problem", method="pemc", model=model, paths=4096, workers=1)
    assert_near(result, price(f"{file}:problem", method="mc", paths=8192))
    assert result.rho > 0.8


def users_file(tmp_path, line):
    (file := tmp_path / "mine.py").write_text(
        textwrap.dedent(f"""\
            import numpy as np
            import pemc_ray as pemc
            def simulate(theta, rng, n):
                x = rng.standard_normal(n)
                {line}
            problem = pemc.define(
                "mine", [pemc.Parameter("size", 2.5)], simulate, features=["x"],
                law=pemc.standard_normal(1),
            )
        """)
    )
    return f"{file}:problem"


@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("return x, x + theta['sise']", "KeyError: 'sise'\n.*mine.py, line 5.*\n.*return x, x"),
        ("return x, x[1:]", "must have shape.*\n.*mine.py, line 3"),
        ("return x, np.where(x > 2, np.nan, x)", "finite.*\n.*mine.py, line 3"),
        ("return x", "pair.*\n.*mine.py, line 3"),
    ],
)
def test_a_faulty_simulator_shows_the_users_line_and_theta(line, message, workers, tmp_path):
    with pytest.raises(pemc.SimulationError, match=message) as caught:
        price(users_file(tmp_path, line), method="mc", workers=workers)
    assert "size=2.5" in str(caught.value)
    assert "site-packages" not in str(caught.value)


def test_a_problem_that_cannot_be_loaded_says_why(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line, name, message in [
        ("return (", "problem", "Cannot import.*\n.*line 5"),
        ("pass\n            import absent", "problem", "No module named 'absent'\n.*line 6"),
        ("return x, x", "problme", "Did you mean 'problem'"),
        ("return x, x", "simulate", "not a Problem"),
    ]:
        with pytest.raises(pemc.InputError, match=message):
            price(users_file(tmp_path, line).replace(":problem", f":{name}"))
    with pytest.raises(pemc.InputError, match="no module absent"):
        price("absent:problem")
    assert_near(price("mine:problem"), 0)
