"""The one command that trains for a θ at which a model is poor."""

import shlex
from collections.abc import Iterator

import numpy as np

from pemc_ray.core import as_json, outside
from pemc_ray.evaluation.inference import Result
from pemc_ray.evaluation.sampling import Job
from pemc_ray.problems import Inputs, arguments_for
from pemc_ray.store import Model

# A model is poor where it cuts variance by this share of what it does on its own ranges, or less.
_POOR = 1 / 30
# A narrow model in the usual store would take every other trade from the wide one.
_STORE = "market-models"
_STEPPING = ("scheme", "steps_per_year")


def remedy(result: Result, job: Job, inputs: Inputs) -> Iterator[str]:
    """A note, if the model did badly, or lost to another method at a θ outside its ranges."""
    job = job.without_policy()
    if not (job.recipes and result.std_error) or result.lower is not None or result.quantile:
        return
    job = job.under(result.recipe if result.recipe in job.recipes else job.recipes[-1])
    if not isinstance(model := job.model, Model):
        return
    if result.recipe:
        useful = max(_POOR * model.manifest.metrics.variance_ratio, 1.1)
        if (1 - (result.rho or 0.0) ** 2) * useful < 1:
            return
    elif not outside(job.features, job.theta, model.manifest.ranges):
        return
    words = ["pemc", "train", *arguments_for(job.problem), "--recipe", job.recipe]
    files = {name: source.file for name, source in inputs.origins.items() if source.file}
    words += [word for file in set(files.values()) for word in ("--parameters", file)]
    # The trade's own terms stay free, so that the new model serves others on this market.
    market = {*job.features.ranges, *_STEPPING} - files.keys()
    for name, value in as_json({k: job.theta[k] for k in inputs if k in market}).items():
        words += ["--set", f"{name}={','.join(map(str, np.ravel(value)))}"]
    yield (
        f"The model is poor at these parameters. `{shlex.join(words)} --store {_STORE}` trains "
        "one for this market, which estimates use when you give them that store."
    )
