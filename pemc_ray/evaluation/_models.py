"""Choosing the predictors of a job: the one given, the store's, or else the package's."""

import dataclasses

from pemc_ray.core import (
    DEFAULT_RECIPE,
    EditedError,
    InputError,
    ModelError,
    Problem,
    Theta,
    recipe_name,
    select_output,
)
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.sampling import Job
from pemc_ray.fitting import BATCH, FEWEST_STEPS
from pemc_ray.problems import SheetProblem, has_rights
from pemc_ray.store import Model, Shelf, load, open_store, require_match, shipped_models


def make_job(problem: Problem, options: Options, theta: Theta | None = None) -> Job:
    """A job with no θ yet. It has the models that its method can use.

    Only `auto` and `adapt` go on without a model, and only when the user has named none, or a
    hedge that can be fitted. So does a `theta` with rights. A damaged model is always an error.
    """
    problem = select_output(problem, options.output)
    named = options.model is not None or options.recipe or options.version
    try:
        job = _named(problem, options) if named else _from_store(problem, options, theta)
    except EditedError as error:
        if options.version or options.model:
            raise
        # Its hedge can be fitted within the call, so an edit need not stop a night's prices.
        job = Job(
            problem,
            recipe_name(problem, None),
            warnings=(f"{error} This run does not use that model.",),
        )
    is_needed = all(method.uses_model for method in options.methods) and not job.recipes
    job = dataclasses.replace(job, named=bool(named or (is_needed and job.hedges(job.recipe))))
    hedged = named and options.uses_model and job.hedges(job.recipe)
    if hedged and (options.draws or callable(job.model)):
        raise InputError(
            f"Recipe {job.recipe} makes no draws, and takes no function as its g. Leave out draws "
            "and any function, or use recipe tuned."
        )
    return job


def job_of_output(problem: Problem, options: Options, output: str) -> Job:
    """For one output among several. A given model serves only the output that it was made for."""
    model, own = options.model, select_output(problem, output)
    if isinstance(model, Model) and model.manifest.problem != own.name:
        if not f"{model.manifest.problem}.".startswith(f"{problem.name}."):
            require_match(model, problem)
        options = dataclasses.replace(options, model=None)
    return make_job(own, dataclasses.replace(options, output=None))


def model_of_output(problem: Problem, options: Options, output: str, alone: bool) -> Model | None:
    """Of a function, whose outputs are known once it has run. An only output needs no name."""
    given = options.model.manifest.problem if isinstance(options.model, Model) else problem.name
    found = make_job(problem, options).model if alone and given == problem.name else None
    found = found or job_of_output(problem, options, output).model
    return found if isinstance(found, Model) else None


def fits_its_own(problem: Problem, options: Options) -> bool:
    """Whether a run has a g even with no model."""
    recipe = problem.recipes.get(DEFAULT_RECIPE)
    return options.adapt or bool(recipe and not recipe.predictor.needs.training)


def _named(problem: Problem, options: Options) -> Job:
    model, recipe = options.model, recipe_name(problem, options.recipe)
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
    if options.uses_model and not model:
        model = _shipped(problem, options)
        if not model and (
            not _fits_a_hedge(problem, options) or _has_model(problem, recipe, options)
        ):
            model = load(problem, store=options.store, recipe=recipe, version=options.version)
    return Job(problem, recipe if options.recipe or not model else _recipe_of(model), model)


def _fits_a_hedge(problem: Problem, options: Options) -> bool:
    """Whether the named hedge needs no model, as when it is to adapt or repeats a run that did."""
    repeats = not options.automatic and (options.paths or 0) >= FEWEST_STEPS * BATCH
    recipe = recipe_name(problem, options.recipe)
    is_hedge = recipe == "exercise" or Job(problem, DEFAULT_RECIPE).hedges(recipe)
    is_usual = recipe == "exercise" or isinstance(problem, SheetProblem)
    return is_hedge and not options.version and (options.adapt or repeats or is_usual)


def _shipped(problem: Problem, options: Options) -> Model | None:
    """The package's model, if its version is named, or its recipe is and the store has none."""
    for recipe, model in shipped_models(problem).items():
        if options.version == model.version and options.recipe in (None, recipe):
            return model
        if options.recipe == recipe and not options.version:
            return None if _has_model(problem, recipe, options) else model
    return None


def _recipe_of(model: object) -> str:
    return model.manifest.recipe if isinstance(model, Model) else DEFAULT_RECIPE


def _has_model(problem: Problem, recipe: str, options: Options) -> bool:
    return Shelf(open_store(options.store), problem.name, recipe).current() is not None


def _from_store(problem: Problem, options: Options, theta: Theta | None) -> Job:
    """With every recipe that has a model, but for the paper's: they exist to reproduce it."""
    if not options.uses_model:
        return Job(problem, DEFAULT_RECIPE)
    # Draws are for the default recipe alone.
    recipes = [
        name
        for name, recipe in problem.recipes.items()
        if name == DEFAULT_RECIPE or not (options.draws or recipe.literal)
    ]
    models = {
        name: load(problem, store=options.store, recipe=name)
        for name in recipes
        if _has_model(problem, name, options)
    }
    # A policy serves only trades with rights, so it displaces no shipped model.
    if models.keys() <= {"exercise"}:
        models |= {
            name: model for name, model in shipped_models(problem).items() if name in recipes
        }
    needed = all(method.uses_model for method in options.methods)
    needed = needed and not (theta and has_rights(problem, theta))
    if needed and not (models or fits_its_own(problem, options)):
        return _named(problem, options)  # This says how to train one.
    job = Job(problem, DEFAULT_RECIPE, models.pop(DEFAULT_RECIPE, None), rivals=models)
    if not options.adapt:
        return job
    # Only one recipe adapts. Where paths have a classical control or a model, a hedge gains less.
    hedge = next(filter(job.hedges, recipes), None)
    policy = {name: model for name, model in models.items() if name == "exercise"}
    if hedge and (hedge in models or not (job.model or problem.control)):
        return Job(problem, hedge, models.get(hedge), rivals=policy)
    return dataclasses.replace(job, rivals=policy)
