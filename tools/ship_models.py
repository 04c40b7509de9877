"""Train the models that ship in the package, each by default training on Ray, with seed 0."""

import argparse
import shutil
import tempfile
from pathlib import Path

import pemc_ray as pemc
from pemc_ray.problems import built_in
from pemc_ray.store import SHIPPED


def best_recipe(problem: pemc.Problem) -> str:
    """Swaptions, and options with a classical control, are smooth in a few directions of a path."""
    smooth = problem.control or problem.implied_vol
    return "hedge" if "hedge" in problem.recipes and not smooth else "tuned"


def ship(problem: pemc.Problem, workers: int) -> None:
    recipe = best_recipe(problem)
    with tempfile.TemporaryDirectory() as store:
        model = pemc.train(problem, recipe=recipe, store=store, seed=0, workers=workers)
        shutil.rmtree(SHIPPED / problem.name, ignore_errors=True)
        versions = Path(problem.name, recipe, "versions")
        shutil.copytree(store / versions, SHIPPED / versions)
    seconds = model.manifest.training_seconds
    print(f"{problem.name}, {recipe}, {seconds:.0f} s: {model.manifest.metrics}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    # Swaps and caps are term sheets, which fit their hedges within a call.
    shipped = [name for name, problem in built_in().items() if "tuned" in problem.recipes]
    parser.add_argument("problems", nargs="*", default=shipped)
    parser.add_argument("--workers", type=int, default=1, help="0 gives the same without Ray.")
    given = parser.parse_args()
    for name in given.problems:
        ship(built_in()[name], given.workers)
