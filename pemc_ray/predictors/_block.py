"""The arrays that every predictor takes and gives, and their standardisation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pemc_ray.core import Array

Weights: TypeAlias = Mapping[str, Array]
#: From inputs (n, k) to outputs (n,). It treats each row alone, and keeps no state.
Head: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Block:
    """Training data: a few θ, and many paths for each. Every array's first axis runs over θ."""

    context: Mapping[str, Array]
    #: Of shape (θ, paths, k).
    inputs: Array
    #: Of shape (θ, paths): the payoffs are `offset + scale × targets`.
    targets: Array
    offset: Array
    scale: Array

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: slice | Array) -> "Block":
        return Block.combine([self], lambda arrays: arrays[0][index])

    @staticmethod
    def join(blocks: Sequence["Block"]) -> "Block":
        return Block.combine(blocks, np.concatenate)

    @staticmethod
    def combine(blocks: Sequence["Block"], merge: Callable[[list[Array]], Array]) -> "Block":
        context = {key: merge([b.context[key] for b in blocks]) for key in blocks[0].context}
        names = ("inputs", "targets", "offset", "scale")
        return Block(context, *(merge([getattr(b, name) for b in blocks]) for name in names))

    @property
    def context_shapes(self) -> dict[str, tuple[int, ...]]:
        return {key: values.shape[1:] for key, values in self.context.items()}

    def flat(self) -> tuple[Array, Array, Array]:
        """The θ vector, the inputs and the target, with a row for each path."""
        vector = np.repeat(self.context["vector"], self.targets.shape[1], axis=0)
        return vector, self.inputs.reshape(self.targets.size, -1), self.targets.ravel()

    def standardisation(self) -> dict[str, Array]:
        """Means and reciprocal standard deviations, which are stored among a model's weights."""
        columns = {
            "inputs": self.inputs.reshape(self.targets.size, -1),
            "targets": self.targets.reshape(-1, 1),
            # A grid keeps its shape: all of its points share one centre and gain.
            **{k: v if k == "vector" else v.reshape(-1, 1) for k, v in self.context.items()},
        }
        weights = {}
        for name, values in columns.items():
            centre, std = values.mean(0, dtype=np.float64), values.std(0, dtype=np.float64)
            weights[f"centre.{name}"] = centre
            # What training held fixed gets no say, should it differ later.
            varies = std > 1e-6 * np.abs(centre)
            weights[f"gain.{name}"] = varies / np.where(varies, std, 1.0)
        weights["gain.targets"] += weights["gain.targets"] == 0
        return weights


def as_context(context: Mapping[str, Array]) -> dict[str, Array]:
    """A coupling's context in float32, with a vector even where θ has nothing to say."""
    arrays = {key: np.asarray(value, dtype=np.float32) for key, value in context.items()}
    if not np.size(arrays.get("vector", ())):
        arrays["vector"] = np.zeros(1, dtype=np.float32)
    return arrays


def standardise(weights: Mapping[str, Array], name: str, values: Array) -> Array:
    """Float32 values of unit variance. Clipping keeps a θ far outside the ranges harmless."""
    scaled = (values - weights[f"centre.{name}"]) * weights[f"gain.{name}"]
    return np.asarray(scaled if name == "targets" else np.clip(scaled, -30, 30), dtype=np.float32)


def restore_targets(weights: Mapping[str, Array], outputs: Array) -> Array:
    return weights["centre.targets"] + outputs / weights["gain.targets"]


def silu(values: Array) -> Array:
    return np.asarray(values * (0.5 + 0.5 * np.tanh(values / 2)))


def dense(weights: Weights, name: str, values: Array) -> Array:
    return np.asarray(values @ weights[f"{name}.weight"].T + weights[f"{name}.bias"])
