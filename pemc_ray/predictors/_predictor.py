"""The predictor protocol, and the way from a manifest back to a predictor."""

import dataclasses
import importlib
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias, cast

import numpy as np

from pemc_ray.core import (
    Architecture,
    Array,
    BranchNetwork,
    Convolution,
    Forest,
    Linear,
    ModelError,
    Network,
)

Weights: TypeAlias = Mapping[str, Array]
#: From inputs (n, k) to outputs (n,). It treats each row alone, and keeps no state.
Head: TypeAlias = Callable[[Array], Array]

# A kind is stored in manifests, and names the module `_<kind>`.
_KINDS: dict[str, type[Architecture]] = {
    "network": Network,
    "branch_network": BranchNetwork,
    "forest": Forest,
    "linear": Linear,
}


class Predictor(Protocol):
    """What the module of each kind offers. Torch and scikit-learn load only with their kinds."""

    def bind(
        self, architecture: Any, weights: Weights, context: Mapping[str, Array], device: str
    ) -> Head:
        """Do all the work that depends on θ alone, and return what is left."""


def predictor_of(architecture: Architecture) -> Predictor:
    return cast(Predictor, importlib.import_module(f"{__package__}._{_kind(architecture)}"))


def bind(
    architecture: Architecture, weights: Weights, context: Mapping[str, Array], device: str = "cpu"
) -> Head:
    return predictor_of(architecture).bind(architecture, weights, as_context(context), device)


def as_context(context: Mapping[str, Array]) -> dict[str, Array]:
    """A coupling's context in float32, with a vector even where θ has nothing to say."""
    arrays = {key: np.asarray(value, dtype=np.float32) for key, value in context.items()}
    if not np.size(arrays.get("vector", ())):
        arrays["vector"] = np.zeros(1, dtype=np.float32)
    return arrays


def describe_architecture(architecture: Architecture) -> dict[str, Any]:
    return {"kind": _kind(architecture), **_sequences(dataclasses.asdict(architecture), list)}


def read_architecture(description: Mapping[str, Any]) -> Architecture:
    fields = _sequences(dict(description), tuple)
    try:
        if "convolutions" in fields:
            fields["convolutions"] = tuple(Convolution(**c) for c in fields["convolutions"])
        return _KINDS[fields.pop("kind")](**fields)
    except (KeyError, TypeError) as error:
        raise ModelError(f"This release lacks the model's predictor ({error}). Upgrade.") from None


def _kind(architecture: Architecture) -> str:
    return next(kind for kind, family in _KINDS.items() if isinstance(architecture, family))


def _sequences(value: Any, form: type) -> Any:
    """JSON has only lists, and architectures only tuples."""
    if isinstance(value, dict):
        return {key: _sequences(item, form) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return form(_sequences(item, form) for item in value)
    return value
