"""Train the models that ship in the package, by default training with seed 0.

python tools/ship_models.py [PROBLEM ...]
"""

import shutil
import sys
import tempfile
from pathlib import Path

import pemc_ray as pemc
from pemc_ray.problems import built_in
from pemc_ray.store import SHIPPED


def best_recipe(problem: pemc.Problem) -> str:
    """Where a classical control exists, paths are smooth in a few directions and `tuned` wins."""
    return "hedge" if "hedge" in problem.recipes and not problem.control else "tuned"


def ship(problem: pemc.Problem) -> None:
    recipe = best_recipe(problem)
    with tempfile.TemporaryDirectory() as store:
        model = pemc.train(problem, recipe=recipe, store=store, seed=0, workers=0)
        shutil.rmtree(SHIPPED / problem.name, ignore_errors=True)
        versions = Path(problem.name, recipe, "versions")
        shutil.copytree(store / versions, SHIPPED / versions)
    seconds = model.manifest.training_seconds
    print(f"{problem.name}, {recipe}, {seconds:.0f} s: {model.manifest.metrics}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or built_in():
        ship(built_in()[name])
