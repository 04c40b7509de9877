"""What keeps the estimate unbiased. Each problem's tests check that X and X~ share a law."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_limits

import pemc_ray as pemc
from pemc_ray.core._streams import Purpose
from pemc_ray.core._tally import Tally
from pemc_ray.evaluation import Job, Options
from pemc_ray.evaluation.execution import Executor
from pemc_ray.evaluation.sampling import PAYOFFS, Term, Worker
from tests.evaluation.toy import CALL, good
from tests.helpers import price

JOB = Job(CALL, "tuned", good).at(CALL.theta())


def spied(seen):
    """A problem in which f = X, and whose every X is added to `seen`."""

    def draw(rng, n):
        seen.append(rng.standard_normal((n, 1)))
        return seen[-1]

    def pair(rng, n):
        return (x := draw(rng, n)), x[:, 0] + 0.1 * np.sin(50 * x[:, 0])

    def couple(_):
        return pemc.Coupling(pemc.Sampler(pair, cost=1e-6), pemc.Sampler(draw, cost=1e-7))

    return pemc.Problem(
        "spied",
        (),
        lambda _: pemc.Sampler(lambda rng, n: rng.standard_normal(n), cost=1e-6),
        {"tuned": pemc.Recipe(couple, ("x",), predictor=pemc.Linear())},
    )


@pytest.mark.parametrize("size", [{"paths": 2**11, "draws": 2**12}, {"tolerance": 3e-3}])
def test_no_number_that_trained_g_or_sized_the_run_is_in_the_estimate(size, tmp_path):
    seen = []
    model = pemc.train(spied(seen), store=tmp_path, samples=4096, seed=7, workers=0)
    trained = np.concatenate(seen)
    seen.clear()
    result = pemc.estimate(spied(seen), model=model, method="pemc", seed=7, workers=0, **size)
    numbers = np.concatenate(seen)
    used = numbers[-result.paths - result.draws :]
    assert len(numbers) > len(used) == len(np.unique(used))
    assert not np.isin(used, np.concatenate([trained, numbers[: -len(used)]])).any()


def test_the_value_is_the_papers_formula_with_one_g_and_no_sample_dropped():
    def g(_, x):
        return np.tanh(x[:, 0])

    seen = []
    result = pemc.estimate(spied(seen), model=g, paths=70_001, draws=90_001, seed=0, workers=0)
    numbers = np.concatenate(seen)
    x, cheap = numbers[-160_002:-90_001], numbers[-90_001:]
    residual = x[:, 0] + 0.1 * np.sin(50 * x[:, 0]) - result.coefficient * g(None, x)
    control = result.coefficient * g(None, cheap)
    assert result.value == pytest.approx(residual.mean() + control.mean(), abs=1e-14)
    assert result.std_error == pytest.approx(np.hypot(stats.sem(residual), stats.sem(control)))


@pytest.mark.parametrize("sobol", [False, True])
def test_a_chunk_does_not_depend_on_who_runs_it_or_when(sobol):
    term = Term(PAYOFFS, 10_000, Purpose.PATHS, sobol=sobol, cost=1e-5)
    backwards = [Worker(JOB, 0).run(term, chunk) for chunk in reversed(range(term.chunks))]
    assert len({tally.f.mean for tally in backwards}) == term.chunks > 5
    (whole,) = Executor(JOB, Options(seed=0, workers=0)).run([term], 0.1)
    assert term.mean(sum(reversed(backwards), Tally())) == term.mean(whole)


def test_a_sobol_error_comes_from_scrambles_and_students_t():
    sobol, plain = (pemc.estimate(CALL, method=m, paths=2**14, seed=0) for m in ("sobol", "mc"))
    assert sobol.std_error < plain.std_error / 5
    assert sobol.half_width / sobol.std_error >= stats.t.ppf(0.975, 15)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_payoff_or_prediction_names_theta_and_the_chunk(bad):
    def spoil(values):
        return np.where(values > 3.5, bad, values)

    broken = dataclasses.replace(
        CALL, simulate=lambda _: pemc.Sampler(lambda rng, n: spoil(rng.standard_normal(n)))
    )
    with pytest.raises(pemc.SimulationError, match=r"(?s)payoffs.*strike=1.05.*chunk \d+"):
        pemc.estimate(broken, {"strike": 1.05}, method="mc", paths=10**5, seed=0)
    with pytest.raises(pemc.SimulationError, match=r"(?s)predictions.*strike=1,.*chunk \d+"):
        pemc.estimate(CALL, model=lambda _, x: spoil(x[:, 0]), paths=10**5, draws=10**5, seed=0)


def test_the_threads_of_blas_change_no_digit():
    """The suite has one, and a user's process many."""
    digits = set()
    for threads in (1, 3):
        with threadpool_limits(threads):
            found = price("shifted-hjm-swaption", {"expiry": 2, "tenor": 2}, adapt=True, paths=4096)
        digits.add((found.value, found.std_error))
    assert len(digits) == 1
