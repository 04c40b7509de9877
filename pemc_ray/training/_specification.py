"""What is to be trained, with its checks, and how its data is cut into blocks and batches."""

import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pemc_ray.core import (
    InputError,
    ModelError,
    Problem,
    Purpose,
    Ranges,
    Recipe,
    Theta,
    as_json,
    draw_theta,
    locate,
    power_of_two,
    resolve_seed,
    stream,
    training_ranges,
    whole,
)
from pemc_ray.evaluation import engine_for
from pemc_ray.predictors import Block, describe_architecture
from pemc_ray.store import (
    FeatureDefinition,
    Folder,
    Model,
    read_samples,
    require_match,
    sample_files,
)

_logger = logging.getLogger(__name__)

_BLOCK_ROWS, _LEAST_BLOCKS = 32_768, 40
_BLOCK_NUMBERS = 2**24
# Batches grow with the data only once there is enough for this many steps.
_STEPS, _BATCH_ROWS = 6000, (128, 2048)
_PRECISE_PASSES, _SURVEYED_THETAS = 2, 8
_LEAST_SAMPLES, _LEAST_THETAS = 100, 512


@dataclass(frozen=True, eq=False)
class Specification:
    problem: Problem
    recipe_name: str
    ranges: Ranges
    fixed: Theta
    seed: int
    samples: int
    #: A folder of recorded samples, and the files in it to mix in.
    recorded: tuple[Folder, tuple[str, ...]] | None = None
    #: Of the recipe's features, where they are not to be the newest.
    definition: str | None = None
    #: A book's trades, and the share of θ that is drawn near them and not from the ranges.
    trades: tuple[Theta, ...] = ()
    share_of_trades: float = 0.5

    @property
    def recipe(self) -> Recipe:
        recipe = self.problem.recipe(self.recipe_name)
        return recipe.versions[self.definition] if self.definition else recipe.newest

    @property
    def covered(self) -> Ranges:
        """The ranges, widened to hold the trades."""
        places = [locate(self.recipe, theta) for theta in self.trades]
        seen = {k: [*ends, *(p[k] for p in places if k in p)] for k, ends in self.ranges.items()}
        return {name: (min(values), max(values)) for name, values in seen.items()}

    @property
    def paths(self) -> int:
        """Paths for each θ."""
        share = max(self.samples / _LEAST_THETAS, self.recipe.predictor.needs.least_paths)
        return power_of_two(min(self.recipe.paths_per_theta, share))

    @property
    def block_thetas(self) -> int:
        # A block must hold enough θ to fill a batch with different ones.
        most = min(
            _BLOCK_ROWS // self.passes**2, _BLOCK_NUMBERS // (len(self.recipe.features) or 1)
        )
        rows = max(min(most, self.samples // _LEAST_BLOCKS), self.batch_rows)
        return max(power_of_two(rows) // self.paths, self.batch_rows // self.piece // 2, 2)

    @property
    def block_rows(self) -> int:
        return self.block_thetas * self.paths

    @property
    def blocks(self) -> int:
        return -(-self.samples // self.block_rows)

    @property
    def batch_rows(self) -> int:
        (fewest, most), steps = _BATCH_ROWS, _STEPS / self.passes**2
        return min(max(power_of_two(1.5 * self.samples / steps), fewest), most // self.passes)

    @property
    def passes(self) -> int:
        """Over each block. Some rows are too costly, to make and to send, to use only once."""
        return _PRECISE_PASSES if self.recipe.precise else 1

    @property
    def epochs(self) -> int:
        """Passes over all of the data."""
        return self.recipe.predictor.needs.epochs

    @property
    def piece(self) -> int:
        """Paths of one θ that stay together in a batch."""
        thetas = self.recipe.predictor.needs.batch_thetas
        return self.paths if self.epochs > 1 else min(max(self.batch_rows // thetas, 1), self.paths)


def specify(
    problem: Problem,
    recipe: str,
    samples: int | None,
    ranges: Ranges | None,
    parameters: Mapping[str, Any] | None,
    seed: int | None,
    earlier_sources: Sequence[str] = (),
    trades: Sequence[Theta] = (),
) -> Specification:
    """Check the arguments of `train`, and fill in the recipe's defaults."""
    # The default trade may not suit these values, as with a short curve. Each draw checks them.
    chosen, fixed = problem.recipe(recipe).newest, problem.read(parameters)
    if both := fixed.keys() & (ranges or {}).keys():
        raise InputError(f"{min(both)} has both a range and a fixed value. Give one of them.")
    bounds = dict(training_ranges(problem, chosen, ranges))
    bounds |= {k: (v, v) for k, v in fixed.items() if k in bounds and isinstance(v, int | float)}
    count = whole("samples", chosen.samples if samples is None else samples, _LEAST_SAMPLES)
    rng = stream(0, Purpose.PROBE)  # Not the run's seed: equal ranges must give equal features.
    drawn = (draw_theta(problem, chosen, rng, bounds, fixed) for _ in range(_SURVEYED_THETAS))
    thetas = itertools.chain(drawn, trades[:_SURVEYED_THETAS])
    ready = engine_for(problem).surveyed(problem, thetas, earlier_sources)
    # The paper's networks read a grid of one size, and its recipes keep to the paper's θ.
    near = () if chosen.literal else tuple(trades)
    return Specification(ready, recipe, bounds, fixed, resolve_seed(seed), count, trades=near)


def settings_of(spec: Specification, validation: Block, parent: Model | None) -> dict[str, Any]:
    """The part of the manifest that is known beforehand. A resumed run must repeat it."""
    features = FeatureDefinition(
        definition=spec.recipe.definition,
        names=spec.recipe.features,
        inputs=validation.inputs.shape[2],
        context=validation.context_shapes,
    )
    return {
        "problem": spec.problem.name,
        "recipe": spec.recipe_name,
        "features": features.model_dump(),
        "predictor": describe_architecture(spec.recipe.predictor),
        "ranges": spec.covered,
        "fixed": as_json(spec.fixed),
        "seed": spec.seed,
        "samples": spec.samples,
        "parent": parent and parent.version,
    }


def can_start_from(parent: Model, spec: Specification) -> bool:
    same = parent.manifest.features.definition == spec.recipe.definition
    return same and parent.manifest.predictor == describe_architecture(spec.recipe.predictor)


def require_parent(parent: Model, spec: Specification) -> None:
    if not isinstance(parent, Model):
        raise InputError(f"warm_start must come from train or load, not {parent!r}.")
    require_match(parent, spec.problem)
    own = replace(spec, definition=parent.manifest.features.definition)
    if parent.manifest.recipe != spec.recipe_name or not can_start_from(parent, own):
        raise ModelError(f"Model {parent.version} has another predictor. Leave warm_start out.")


def with_recorded(spec: Specification, folder: Folder) -> Specification:
    """With the newest files that match the recipe, up to a quarter of the samples.

    Where all the files have earlier features, and nothing else decides, the run takes those.
    """
    versions = reversed(spec.problem.recipe(spec.recipe_name).versions)
    for definition in [spec.definition] if spec.definition else versions:
        files, rows = _matching(tried := replace(spec, definition=definition), folder)
        if files:
            _logger.info("Mixing in %s recorded samples from %s.", f"{rows:,}", folder)
            if tried.recipe is not spec.recipe:
                _logger.warning("They have earlier features. Leave them out for a better model.")
            return replace(tried, recorded=(folder, tuple(files)))
    _logger.warning("Mixing in 0 recorded samples from %s.", folder)
    return spec


def _matching(spec: Specification, folder: Folder) -> tuple[list[str], int]:
    wanted, files, rows = (spec.recipe.definition, tuple(spec.recipe.features)), [], 0
    for name in sample_files(folder):
        about, block = read_samples(folder, name, spec.paths)
        if (about.definition, about.features) == wanted and len(block):
            files.append(name)
            if (rows := rows + block.targets.size) >= spec.samples / 4:
                break
    return files, rows
