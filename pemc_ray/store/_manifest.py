"""The manifest: all that is known about a trained model, other than its weights."""

from typing import Any

from pydantic import BaseModel, ConfigDict

FORMAT_VERSION = 1


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Features(_Record):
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
    format_version: int = FORMAT_VERSION
    problem: str
    recipe: str
    features: Features
    #: The architecture, as `predictors._predictor.describe_architecture` writes it.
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
