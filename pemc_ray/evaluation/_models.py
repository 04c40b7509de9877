"""Choosing the predictor of a job: the one given, or the store's."""

from pemc_ray.core._errors import InputError, ModelError
from pemc_ray.core._problem import DEFAULT_RECIPE, Problem
from pemc_ray.evaluation._job import Function
from pemc_ray.evaluation._request import Request
from pemc_ray.store._folder import Location, open_store
from pemc_ray.store._load import load
from pemc_ray.store._model import Model, require_match
from pemc_ray.store._shelf import Shelf


def choose_model(
    problem: Problem,
    request: Request,
    *,
    adapt: bool = False,
    model: Model | Function | None = None,
    store: Location | None = None,
    recipe: str | None = None,
    version: str | None = None,
) -> tuple[str, Model | Function | None]:
    """The recipe, and the model if the method can use one.

    Only `auto` and `adapt` go on without a model, and only when the user has named none. A
    damaged model is always an error.
    """
    if adapt and request.method not in ("auto", "pemc"):
        raise InputError(f"Method {request.method} has no predictor to adapt. Use pemc or auto.")
    method = "auto" if adapt else "pemc" if request.draws else request.method
    if isinstance(model, Model):
        require_match(model, problem)
        for name, asked in (("recipe", recipe), ("version", version)):
            if asked not in (None, actual := getattr(model.manifest, name)):
                raise ModelError(f"The model's {name} is {actual}, not {asked}. Leave {name} out.")
        return model.manifest.recipe, model
    if model is not None and not callable(model):
        raise InputError(
            f"model must come from train or load, or be a function g(theta, x), not {model!r}. "
            "To name a folder of models, use store."
        )
    name = recipe or DEFAULT_RECIPE
    if recipe or model:
        problem.recipe(name)
    if model or method not in ("auto", "pemc"):
        return name, model
    optional = method == "auto" and not (recipe or version)
    if optional and not (
        name in problem.recipes and Shelf(open_store(store), problem.name, name).current()
    ):
        return name, None
    return name, load(problem, store=store, recipe=name, version=version)
