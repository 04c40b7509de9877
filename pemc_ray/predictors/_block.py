"""Training data: a few θ, and many paths for each. θ is never repeated for each path."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array


@dataclass(frozen=True, eq=False)
class Block:
    """The first axis of every array runs over θ."""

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

    def flat(self) -> tuple[Array, Array, Array]:
        """The θ vector, the inputs and the target, with a row for each path."""
        vector = np.repeat(self.context["vector"], self.targets.shape[1], axis=0)
        return vector, self.inputs.reshape(self.targets.size, -1), self.targets.ravel()

    def standardisation(self) -> dict[str, Array]:
        """Centres and spreads, which are stored among a model's weights."""
        columns = {
            "inputs": self.inputs.reshape(self.targets.size, -1),
            "targets": self.targets.reshape(-1, 1),
            # A grid keeps its shape: all of its points share one centre and spread.
            **{k: v if k == "vector" else v.reshape(-1, 1) for k, v in self.context.items()},
        }
        weights = {}
        for name, values in columns.items():
            centre, spread = values.mean(0, dtype=np.float64), values.std(0, dtype=np.float64)
            weights[f"centre.{name}"] = centre
            # What training held fixed gets no say, should it differ later.
            varies = spread > 1e-6 * np.abs(centre)
            weights[f"gain.{name}"] = varies / np.where(varies, spread, 1.0)
        weights["gain.targets"] += weights["gain.targets"] == 0
        return weights


def standardise(weights: Mapping[str, Array], name: str, values: Array) -> Array:
    """Float32 values of unit spread. Clipping keeps a θ far outside the ranges harmless."""
    scaled = (values - weights[f"centre.{name}"]) * weights[f"gain.{name}"]
    return np.asarray(scaled if name == "targets" else np.clip(scaled, -30, 30), dtype=np.float32)


def restore_targets(weights: Mapping[str, Array], outputs: Array) -> Array:
    return np.asarray(weights["centre.targets"] + outputs / weights["gain.targets"])
