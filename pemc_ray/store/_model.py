"""A trained model in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pemc_ray.core import Array, ModelError, Problem
from pemc_ray.predictors import as_context
from pemc_ray.store._manifest import Manifest


@dataclass(frozen=True, eq=False)
class Model:
    """One version of a predictor, as `train` and `load` return it."""

    manifest: Manifest
    weights: Mapping[str, Array] = field(repr=False)

    @property
    def version(self) -> str:
        return self.manifest.version


def require_match(model: Model, problem: Problem) -> None:
    """Refuse a model that was made for another problem or other features."""
    manifest = model.manifest
    if manifest.problem != problem.name:
        raise ModelError(
            f"This model was trained for {manifest.problem}, not {problem.name}. "
            f"Load or train a model for {problem.name}."
        )
    recipe = problem.recipes.get(manifest.recipe)
    stored = (manifest.features.definition, manifest.features.names)
    if recipe is None or (recipe.definition, tuple(recipe.features)) != stored:
        raise ModelError(
            f"Model {manifest.version} was trained on a feature definition ({stored[0]!r}) that "
            f"recipe {manifest.recipe!r} of {problem.name} no longer has. Train it again."
        )


def require_shapes(model: Model, context: Mapping[str, Array]) -> None:
    """Refuse a model that saw θ in another form."""
    shapes = {key: values.shape for key, values in as_context(context).items()}
    if shapes != model.manifest.features.context:
        raise ModelError(
            f"Model {model.version} was trained on a feature definition with θ of shape "
            f"{model.manifest.features.context}, not {shapes}. Train it again."
        )
