"""What a descent is to do, and how far it has come. Both are plain data, which needs no torch."""

from collections.abc import Mapping
from dataclasses import dataclass

from pemc_ray.core import Architecture, Array
from pemc_ray.predictors import Block, Weights


@dataclass(frozen=True, eq=False)
class Lesson:
    """It holds no problem, so a worker that takes it never loads users' code."""

    architecture: Architecture
    validation: Block
    #: The weights to start from, with their standardisation.
    parent: Weights | None
    samples: int
    batch_rows: int
    piece: int
    passes: int
    #: Above 1, blocks are kept and used again, and `samples` counts every use.
    epochs: int
    precise: bool
    seed: int


@dataclass(frozen=True)
class Checkpoint:
    #: Rows that all the workers together have used.
    seen: int
    #: Checks since the validation loss last fell, and its lowest value.
    stale: int
    best_loss: float
    done: bool
    #: Under the prefixes "weights.", "best." and "adam.".
    arrays: Mapping[str, Array]

    def under(self, prefix: str) -> dict[str, Array]:
        return {k.removeprefix(prefix): v for k, v in self.arrays.items() if k.startswith(prefix)}
