"""Training must beat the weights that it starts from, on θ that it never saw.

A high correlation shows nothing: a recipe's proxy gives that to an untrained network. On
hjm-swaption the cut is real but saves no time, since Sobol points and the proxy already bring the
error down to float32 rounding.
"""

import numpy as np
import pytest
from scipy import stats

import pemc_ray as pemc
from benchmarks.common import EQUITY, RATES, unseen, untrained
from pemc_ray.problems import resolve
from tests.helpers import PAIRS, ROOT, SIGMAS, price

PAPER_PAIRS = [name for name in PAIRS if "paper" in resolve(name).recipes]
SLOW_LEARNERS = ("slv-european", "heston-barrier")
# A residual below this share of the payoff's variance is float32 rounding.
ROUNDING = 1e-10


def case(name, recipe, samples, *, slow=False):
    problem = f"{ROOT}/examples/{name}:problem" if name.endswith(".py") else name
    marks = [pytest.mark.slow] * slow
    return pytest.param(problem, recipe, samples, marks=marks, id=f"{name}-{recipe}")


# The sizes are those at which other tests train the same shared models.
CASES = [
    *(case(name, "tuned", 60_000) for name in RATES),
    *(
        case(name, "tuned", 60_000, slow=name not in EQUITY)
        for name in PAIRS
        if name not in SLOW_LEARNERS
    ),
    *(case(name, "paper", 10_000, slow=name != "gbm-asian") for name in PAPER_PAIRS),
    *(case("gbm-asian", recipe, 10_000) for recipe in ("paper-14", "paper-boost")),
    *(
        case(name, "hedge", 20_000, slow=name != "heston-lookback")
        for name in PAIRS
        if name != "heston-barrier"
    ),
    case("ambulance-diversion", "tuned", 3000, slow=True),
    case("cliquet.py", "tuned", 30_000),
    case("inventory.py", "tuned", 30_000, slow=True),
]


def residual_variance(result, recipe):
    """Up to a factor that is the same for any model on the same paths."""
    # The paper's recipes subtract g as it is. The others scale it, and may use Sobol points.
    return 1 - (result.rho or 0) ** 2 + ROUNDING if "paper" not in recipe else result.std_error**2


def assert_learnt(problem, model, start=None):
    start, cuts = start or untrained(problem, model), []
    for seed, theta in enumerate(unseen(problem, 24)):
        runs = [
            price(problem, theta, method="pemc", model=m, paths=256, seed=seed)
            for m in (start, model)
        ]
        if runs[1].rho:  # Far from the money, no path may pay.
            before, after = (residual_variance(run, model.manifest.recipe) for run in runs)
            cuts.append(before / after)
    assert len(cuts) >= 16
    # Where only a path or two pays, the cut can be anything, and would swamp the standard error.
    logs = np.log(np.clip(cuts, 0.01, 100))
    assert logs.mean() > SIGMAS * stats.sem(logs), cuts


@pytest.mark.parametrize(("problem", "recipe", "samples"), CASES)
@pytest.mark.slow_but_for("[hjm-swaption-tuned")
def test_training_cuts_the_residual_variance(trained, problem, recipe, samples):
    assert_learnt(problem, trained(problem, recipe, samples))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "recipe", "samples"),
    [
        *((name, "paper", 20_000) for name in RATES),
        *((name, "tuned", 500_000) for name in SLOW_LEARNERS),
        # It stays on a plateau for about 100,000 paths, where rounding decides what it learns.
        ("heston-barrier", "hedge", 200_000),
    ],
)
def test_a_recipe_that_needs_more_samples_learns(problem, recipe, samples, tmp_path):
    """The shared models are too small for these."""
    options = {"recipe": recipe, "samples": samples, "seed": 0, "workers": 0}
    assert_learnt(problem, pemc.train(problem, store=tmp_path, **options))


@pytest.mark.slow
def test_the_papers_forest_beats_a_constant(trained):
    """A forest has no optimiser. One that learns nothing has the same number in every leaf."""
    model = trained("ambulance-diversion", "paper", 3000)
    numbers = np.where(model.weights["columns"] < 0, np.float32(0), model.weights["numbers"])
    constant = pemc.Model(model.manifest, {**model.weights, "numbers": numbers})
    assert_learnt("ambulance-diversion", model, constant)
