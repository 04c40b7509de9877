"""Fitting and binding each kind of predictor, and the way from a manifest back to its kind."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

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
    Policy,
    Recurrent,
)
from pemc_ray.predictors import _forest, _hedge, _linear, _network, _recurrent
from pemc_ray.predictors._block import Block, Head, Weights, as_context

OnePass: TypeAlias = Callable[[Any, Iterable[Block], Weights, int], Weights]


class _Kind(NamedTuple):
    family: type[Architecture]
    bind: Callable[[Any, Weights, Mapping[str, Array]], Head]
    #: From the architecture, blocks, scales and a seed. Without one, it is fitted by descent.
    fit: OnePass | None = None


def _bind_module(network: BranchNetwork, weights: Weights, context: Mapping[str, Array]) -> Head:
    """Only the paper's networks need torch, which is slow to load."""
    from pemc_ray.predictors._modules import bind_module

    return bind_module(network, weights, context)


def _bind_policy(policy: Policy, weights: Weights, context: Mapping[str, Array]) -> Head:
    from pemc_ray.predictors._policy import bind

    return bind(policy, weights, context)


# The names are stored in manifests.
_KINDS = {
    "network": _Kind(Network, _network.bind),
    "branch_network": _Kind(BranchNetwork, _bind_module),
    "hedge": _Kind(Hedge, _hedge.bind),
    "policy": _Kind(Policy, _bind_policy),
    "recurrent": _Kind(Recurrent, _recurrent.bind),
    "forest": _Kind(Forest, _forest.bind, _forest.fit),
    "linear": _Kind(Linear, _linear.bind, _linear.fit),
}


def _name(architecture: Architecture) -> str:
    return next(name for name, kind in _KINDS.items() if isinstance(architecture, kind.family))


def one_pass_fit(architecture: Architecture) -> OnePass | None:
    return _KINDS[_name(architecture)].fit


def bind(architecture: Architecture, weights: Weights, context: Mapping[str, Array]) -> Head:
    """Do all the work that depends on θ alone, and return what is left."""
    return _KINDS[_name(architecture)].bind(architecture, weights, as_context(context))


def describe_architecture(architecture: Architecture) -> dict[str, Any]:
    return {"kind": _name(architecture), **_sequences(dataclasses.asdict(architecture), list)}


def read_architecture(description: Mapping[str, Any]) -> Architecture:
    fields = _sequences(dict(description), tuple)
    try:
        if "convolutions" in fields:
            fields["convolutions"] = tuple(Convolution(**c) for c in fields["convolutions"])
        return _KINDS[fields.pop("kind")].family(**fields)
    except (KeyError, TypeError) as error:
        raise ModelError(f"This release lacks the model's predictor ({error}). Upgrade.") from None


def _sequences(value: Any, form: type) -> Any:
    """JSON has only lists, and architectures only tuples."""
    if isinstance(value, dict):
        return {key: _sequences(item, form) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return form(_sequences(item, form) for item in value)
    return value
