"""Train the models that ship in the package, with seed 0.

python tools/ship_models.py [PROBLEM ...]
"""

import shutil
import sys
import tempfile
from pathlib import Path

import pemc_ray as pemc
from pemc_ray.problems import built_in
from pemc_ray.store import SHIPPED

#: These hedges get default training. Each of the others gets fewer samples, to save an hour.
_IN_FULL = (
    *("heston-asian", "heston-lookback", "heston-barrier", "heston-autocall"),
    *("slv-variance-swap", "basket-autocall"),
)
_FEWER = 600_000


def best_recipe(problem: pemc.Problem) -> str:
    """Where a classical control exists, paths are smooth in a few directions and `tuned` wins."""
    return "hedge" if "hedge" in problem.recipes and not problem.control else "tuned"


def ship(problem: pemc.Problem) -> None:
    recipe = best_recipe(problem)
    samples = _FEWER if recipe == "hedge" and problem.name not in _IN_FULL else None
    with tempfile.TemporaryDirectory() as store:
        model = pemc.train(problem, recipe=recipe, samples=samples, store=store, seed=0, workers=0)
        shutil.rmtree(SHIPPED / problem.name, ignore_errors=True)
        versions = Path(problem.name, recipe, "versions")
        shutil.copytree(store / versions, SHIPPED / versions)
    seconds = model.manifest.training_seconds
    print(f"{problem.name}, {recipe}, {seconds:.0f} s: {model.manifest.metrics}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or built_in():
        ship(built_in()[name])
