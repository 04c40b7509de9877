"""`load`: a stored model."""

from pemc_ray.core import DEFAULT_RECIPE, Problem
from pemc_ray.problems import resolve
from pemc_ray.store._folder import Location, open_store
from pemc_ray.store._model import Model, require_match
from pemc_ray.store._shelf import Shelf


def load(
    problem: str | Problem,
    *,
    store: Location | None = None,
    recipe: str = DEFAULT_RECIPE,
    version: str | None = None,
) -> Model:
    """The current model of a problem and recipe, or the named version, checked for damage.

    `store` is a folder or an `s3://` address. By default it is `$PEMC_STORE`, else `./models`.
    """
    problem = resolve(problem)
    problem.recipe(recipe)
    model = Shelf(open_store(store), problem.name, recipe).load(version)
    require_match(model, problem)
    return model
