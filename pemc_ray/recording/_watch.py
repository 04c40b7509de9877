"""Watching a run's replications, in order, for generators whose numbers are not fresh."""

import collections
from collections.abc import Sequence

import numpy as np

from pemc_ray.core import SimulationError
from pemc_ray.recording._recording import Origin
from pemc_ray.recording._simulator import Replication

#: The first replications of a run. They show which sources there are, and how much each draws.
SURVEYED = 4
_MOST_SEEDS = 2**18
_FIXED = "has the same seed in different replications"


class Watch:
    """A generator that it catches is to make its own draws, and the run is to start again.

    The estimate is then that of the model as it is written, and no control reads that generator.
    """

    def __init__(self) -> None:
        self.caught: dict[Origin, str] = {}
        self._seeds: collections.Counter[int] = collections.Counter()

    def catches(self, replication: Replication) -> bool:
        found = dict(replication.trace.traps)
        # In a long run, short seeds that the model draws for itself can meet by chance.
        most = 1 if replication.number < SURVEYED else 3
        seeds = {(origin, seed) for origin, seed in replication.trace.seeds if seed is not None}
        found |= {origin: _FIXED for origin, seed in seeds if self._seeds[seed] >= most}
        if len(self._seeds) < _MOST_SEEDS:
            self._seeds.update({seed for _, seed in seeds})
        new = {origin: fault for origin, fault in found.items() if origin not in self.caught}
        if new:
            self.forget_seeds()
        self.caught |= {origin: fault for origin, fault in found.items() if fault or origin in new}
        return bool(new)

    def forget_seeds(self) -> None:
        """A run that starts again meets its own seeds a second time."""
        self._seeds.clear()

    def refuse_a_fixed_model(self, first: Sequence[Replication]) -> None:
        seeds = first[0].trace.seeds
        outcomes = {
            (r.trace.seeds, *(np.ravel(v).tobytes() for v in r.outputs.values())) for r in first
        }
        same = len(outcomes) == 1
        if len(first) > 1 and seeds and same and all(seed is not None for _, seed in seeds):
            raise SimulationError(
                "The model fixes its own seed, so every replication is the same. It does so at "
                f"{' and at '.join(dict.fromkeys(origin.where for origin, _ in seeds))}. Remove "
                "the seed, or take it from an argument named seed. If it comes from an argument "
                "of another name, give that name to --seed-argument."
            )

    def warnings(self) -> list[str]:
        found = sorted({(origin.where, fault) for origin, fault in self.caught.items() if fault})
        return [
            f"The generator from {where} {fault}. The estimate is that of the model as it is "
            "written, and no control uses this generator. Give it a seed of its own in every "
            "replication, unless that is what you meant."
            for where, fault in found
        ]
