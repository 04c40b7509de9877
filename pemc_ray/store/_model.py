"""A trained model: its manifest and its weights, and what it may be used for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ConfigDict

from pemc_ray.core import EDITION, Array, EditedError, ModelError, Problem, briefly, frame_of
from pemc_ray.predictors import as_context

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class FeatureDefinition(_Record):
    """The recipe's feature definition when the model was trained."""

    definition: str
    names: tuple[str, ...]
    #: Number of columns that the predictor reads, and the shape of each context array.
    inputs: int
    context: dict[str, tuple[int, ...]]


class Costs(_Record):
    """Seconds a sample, measured in training. Plans use them so that they need no clock."""

    #: A plain path, a coupled path and a cheap draw, each without the predictor.
    plain: float
    path: float
    draw: float
    #: The predictor, with the map to its inputs.
    predict: float
    #: Measured over nominal seconds, for problems whose samplers state a cost.
    pace: float = 1.0


class Metrics(_Record):
    """Validation on θ that training never saw."""

    mse: float
    #: The paper's mean absolute relative error between the means of g and of f.
    mare: float
    #: Median over θ of Var f / Var(f - g).
    variance_ratio: float

    def __str__(self) -> str:
        return (
            f"MSE {self.mse:.3g}  MARE {self.mare:.3g}  Var f / Var(f-g) {self.variance_ratio:,.1f}"
        )


class Manifest(_Record):
    """All that is known about a model, other than its weights."""

    format_version: int = FORMAT_VERSION
    problem: str
    recipe: str
    features: FeatureDefinition
    #: The architecture, as `predictors.describe_architecture` writes it.
    predictor: dict[str, Any]
    ranges: dict[str, tuple[float, float]]
    #: Parameters held fixed in training, as JSON values or short descriptions.
    fixed: dict[str, Any] = {}
    seed: int
    samples: int
    training_seconds: float
    metrics: Metrics
    costs: Costs
    #: The version that training started from, if any.
    parent: str | None = None
    #: The store fills in the rest when it publishes.
    version: str = ""
    created: str = ""
    package_version: str = ""
    checksums: dict[str, str] = {}


@dataclass(frozen=True, eq=False)
class Model:
    """One stored version of a trained predictor, as `train` and `load` return it.

    `estimate(model=...)` takes it, and raises `ModelError` if it was made for something else.
    """

    manifest: Manifest
    weights: Mapping[str, Array] = field(repr=False)
    #: At each check in a network's training: the `samples` so far, the `loss` and the `Metrics`.
    learning_curve: tuple[dict[str, float], ...] = field(default=(), repr=False)

    @property
    def version(self) -> str:
        return self.manifest.version

    def to_pandas(self) -> "pd.DataFrame":
        """`learning_curve`, as a data frame."""
        return frame_of(self.learning_curve)

    def __repr__(self) -> str:
        about = self.manifest
        return briefly("Model", about.problem, about.recipe, about.version, about.metrics)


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
    kind, mark, _ = stored[0].partition(EDITION)
    if (
        recipe
        and mark
        and recipe.definition.startswith(kind + mark)
        and recipe.definition != stored[0]
    ):
        raise EditedError(
            f"The term sheet of {problem.name} has been edited since model {manifest.version} was "
            "trained for it. Train it again."
        )
    recipe = recipe and recipe.versions.get(stored[0])
    # A function's recipe lists no features, since each of its models holds its own layout.
    if recipe is None or (recipe.definition, tuple(recipe.features) or stored[1]) != stored:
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
