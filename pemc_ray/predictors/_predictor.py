"""Fitting and binding each kind of predictor, and the way from a manifest back to its kind."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from pemc_ray.core import (
    Architecture,
    Array,
    BranchNetwork,
    Convolution,
    Forest,
    Hedge,
    Linear,
    ModelError,
    Network,
    Recurrent,
)
from pemc_ray.predictors import _forest, _hedge, _linear, _network, _recurrent
from pemc_ray.predictors._block import Block, Head, Weights, as_context

# The names are stored in manifests.
_KINDS: dict[str, type[Architecture]] = {
    "network": Network,
    "branch_network": BranchNetwork,
    "hedge": Hedge,
    "recurrent": Recurrent,
    "forest": Forest,
    "linear": Linear,
}


def fit_in_one_pass(
    architecture: Forest | Linear, blocks: Iterable[Block], scales: Weights, seed: int
) -> Weights:
    if isinstance(architecture, Forest):
        return _forest.fit(architecture, blocks, seed)
    return _linear.fit(architecture, blocks, scales)


def bind(architecture: Architecture, weights: Weights, context: Mapping[str, Array]) -> Head:
    """Do all the work that depends on θ alone, and return what is left."""
    context = as_context(context)
    if isinstance(architecture, Forest):
        return _forest.bind(weights, context)
    if isinstance(architecture, Linear):
        return _linear.bind(weights, context)
    if isinstance(architecture, Hedge):
        return _hedge.bind(architecture, weights, context)
    if isinstance(architecture, Recurrent):
        return _recurrent.bind(architecture, weights, context)
    if isinstance(architecture, Network):
        return _network.bind(architecture, weights, context)
    # Only the paper's networks need torch, which is slow to load.
    from pemc_ray.predictors._modules import bind_module

    return bind_module(architecture, weights, context)


def describe_architecture(architecture: Architecture) -> dict[str, Any]:
    kind = next(name for name, family in _KINDS.items() if isinstance(architecture, family))
    return {"kind": kind, **_sequences(dataclasses.asdict(architecture), list)}


def read_architecture(description: Mapping[str, Any]) -> Architecture:
    fields = _sequences(dict(description), tuple)
    try:
        if "convolutions" in fields:
            fields["convolutions"] = tuple(Convolution(**c) for c in fields["convolutions"])
        return _KINDS[fields.pop("kind")](**fields)
    except (KeyError, TypeError) as error:
        raise ModelError(f"This release lacks the model's predictor ({error}). Upgrade.") from None


def _sequences(value: Any, form: type) -> Any:
    """JSON has only lists, and architectures only tuples."""
    if isinstance(value, dict):
        return {key: _sequences(item, form) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return form(_sequences(item, form) for item in value)
    return value
