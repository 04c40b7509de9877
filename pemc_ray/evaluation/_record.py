"""Recording samples at an estimate's θ, for the training of later models."""

from pemc_ray.core._guard import blame, during
from pemc_ray.core._parameters import as_json
from pemc_ray.core._streams import Purpose, stream
from pemc_ray.evaluation._job import Job
from pemc_ray.evaluation._sources import Sources
from pemc_ray.predictors._predictor import as_context
from pemc_ray.store._folder import Folder
from pemc_ray.store._samples import About, write_samples

# More paths at one θ would teach a model little.
_ROWS = (256, 4096)


def record_samples(job: Job, seed: int, paths: int, folder: Folder) -> None:
    """The samples have a stream of their own, not the estimate's.

    Otherwise a model trained on them would bias any later estimate that used the same seed.
    """
    ((_, theta),) = job.legs
    recipe, (coupling,) = job.problem.recipe(job.recipe), Sources(job).couplings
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
