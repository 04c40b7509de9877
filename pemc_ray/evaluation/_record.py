"""Recording samples at an estimate's θ, for the training of later models."""

from pemc_ray.core import Purpose, as_json, blame, during, recipe_name, stream
from pemc_ray.evaluation.sampling import Job, Leg
from pemc_ray.predictors import as_context
from pemc_ray.store import About, Folder, write_samples

# More paths at one θ would teach a model little.
_ROWS = (256, 4096)


def record_samples(job: Job, seed: int, paths: int, folder: Folder) -> None:
    """The samples have a stream of their own, not the estimate's.

    Otherwise a model trained on them would bias any later estimate that used the same seed.
    """
    # New models take the newest features.
    job = Job(job.problem, recipe_name(job.problem, job.recipe), legs=job.legs)
    theta, recipe, coupling = job.theta, job.features, Leg(job, job.theta).coupling
    with during("the recorded paths"), blame(theta):
        rows = min(max(paths, _ROWS[0]), _ROWS[1])
        x, payoffs = coupling.paths.draw(stream(seed, Purpose.RECORD), rows)
        inputs = coupling.inputs(x) if coupling.inputs else x
    about = About(
        problem=job.problem.name,
        recipe=job.recipe,
        definition=recipe.definition,
        features=recipe.features,
        theta=as_json(theta),
        context={key: values.tolist() for key, values in as_context(coupling.context).items()},
        offset=coupling.offset,
        scale=coupling.scale,
        seed=seed,
    )
    write_samples(folder, about, {"x": x, "inputs": inputs, "f": payoffs})
