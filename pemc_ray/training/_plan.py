"""What is to be trained, and how its data is cut into blocks, batches and pieces."""

from dataclasses import dataclass

from pemc_ray.core import BranchNetwork, Problem, Ranges, Recipe, Theta, power_of_two
from pemc_ray.store import Folder

_BLOCK_ROWS, _LEAST_BLOCKS = 32_768, 40
# Batches grow with the data only once there is enough for this many steps.
_STEPS, _BATCH_ROWS = 6000, (128, 2048)
_LEAST_THETAS = 512


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    recipe_name: str
    ranges: Ranges
    fixed: Theta
    seed: int
    samples: int
    #: A folder of recorded samples, and the files in it to mix in.
    recorded: tuple[Folder, tuple[str, ...]] | None = None

    @property
    def recipe(self) -> Recipe:
        return self.problem.recipe(self.recipe_name)

    @property
    def paths(self) -> int:
        """Paths for each θ."""
        return power_of_two(min(self.recipe.paths_per_theta, self.samples / _LEAST_THETAS))

    @property
    def block_thetas(self) -> int:
        # A block must hold enough θ to fill a batch with different ones.
        rows = max(min(_BLOCK_ROWS, self.samples // _LEAST_BLOCKS), self.batch_rows)
        return max(power_of_two(rows) // self.paths, self.batch_rows // self.piece // 2, 2)

    @property
    def block_rows(self) -> int:
        return self.block_thetas * self.paths

    @property
    def blocks(self) -> int:
        return -(-self.samples // self.block_rows)

    @property
    def batch_rows(self) -> int:
        return min(max(power_of_two(1.5 * self.samples / _STEPS), _BATCH_ROWS[0]), _BATCH_ROWS[1])

    @property
    def piece(self) -> int:
        """Paths of one θ that stay together in a batch. Batch normalisation needs many θ."""
        thetas = 64 if isinstance(self.recipe.predictor, BranchNetwork) else 32
        return min(max(self.batch_rows // thetas, 1), self.paths)
