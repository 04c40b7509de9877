"""Choosing the predictor of a job: the one given, or the store's."""

from pemc_ray.core import DEFAULT_RECIPE, InputError, ModelError, Problem
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.sampling import Job
from pemc_ray.store import Model, Shelf, load, open_store, require_match


def make_job(problem: Problem, options: Options) -> Job:
    """A job with no θ yet. It has a model if the method can use one.

    Only `auto` and `adapt` go on without a model, and only when the user has named none. A
    damaged model is always an error.
    """
    model, recipe = options.model, options.recipe or DEFAULT_RECIPE
    if isinstance(model, Model):
        require_match(model, problem)
        for name, asked in (("recipe", options.recipe), ("version", options.version)):
            if asked not in (None, actual := getattr(model.manifest, name)):
                raise ModelError(f"The model's {name} is {actual}, not {asked}. Leave {name} out.")
        return Job(problem, model.manifest.recipe, model)
    if model is not None and not callable(model):
        raise InputError(
            f"model must come from train or load, or be a function g(theta, x), not {model!r}. "
            "To name a folder of models, use store."
        )
    if options.recipe or model:
        problem.recipe(recipe)
    if model or not options.uses_model:
        return Job(problem, recipe, model)
    can_do_without = options.adapt or not all(method.uses_model for method in options.methods)
    if can_do_without and not (options.recipe or options.version):
        shelf = Shelf(open_store(options.store), problem.name, recipe)
        if not (recipe in problem.recipes and shelf.current()):
            return Job(problem, recipe)
    model = load(problem, store=options.store, recipe=recipe, version=options.version)
    return Job(problem, recipe, model)
