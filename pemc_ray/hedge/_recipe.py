"""The hedge recipe: a learned hedge of the path as the control, whose mean is exactly 0.

Sobol points and a g of a few projections both remove the slow directions of a path. A hedge also
explains its fine detail. `_hedger.py` is its part of the kernel.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pemc_ray.core import (
    EDITION,
    Array,
    Hedge,
    HedgeCoupling,
    Ranges,
    Recipe,
    Rng,
    Sampler,
    Theta,
    transformed,
)
from pemc_ray.hedge._first import FIRST
from pemc_ray.hedge._forecasts import FORESEEING
from pemc_ray.hedge._hedger import WIDTH, Definition, Hedger
from pemc_ray.hedge._increments import SECOND
from pemc_ray.hedge._layout import lay_out
from pemc_ray.paths import Contract, Process, ProcessTraining, Simulation, Walked

_RANGES = {"maturity": (1 / 13, 5.0)}
# The shares of training θ that take a calibrated market, that keep to the usual ranges, where most
# trades lie, and that take one of the process's other schemes.
_CALIBRATED, _USUAL, _OTHER_SCHEMES = 0.5, 0.6, 0.08


def hedge_recipe(process: Process, contract: Contract, usual: Recipe) -> Recipe:
    """It trains on the θ of the recipe `usual`, and on wider ones."""
    common = _widened(usual, process.training, _RANGES)
    at = functools.partial(Simulation, process, contract)
    return dataclasses.replace(hedge_of(common, at, FIRST), successor=hedge_of(common, at))


def sheet_recipe(
    process: Process, at: Callable[[Theta], Simulation], usual: Recipe, fingerprint: str
) -> Recipe:
    """Likewise for a term sheet. Each θ is traced and has a pilot, so it takes more paths."""
    recipe = hedge_of(_widened(usual, process.training, {}), at, FORESEEING)
    definition = f"sheet 1{EDITION}{fingerprint}" if fingerprint else "sheet 1"
    return dataclasses.replace(
        recipe, definition=definition, samples=2_000_000, paths_per_theta=1024
    )


def _widened(usual: Recipe, training: ProcessTraining, more: Ranges) -> Recipe:
    wide = {**usual.ranges, **more, **training.stressed_ranges}
    ends = {name: (*wide[name], *own) for name, own in training.calibrated_ranges.items()}
    covered = wide | {name: (min(both), max(both)) for name, both in ends.items()}

    def draw(rng: Rng, ranges: Ranges, fixed: Theta) -> Mapping[str, Any]:
        untouched = {name for name in covered if ranges[name] == covered[name]}
        market = _market(training, rng, (ranges.keys() - untouched) | fixed.keys())
        narrower = {**wide, **usual.ranges} if rng.random() < _USUAL else wide
        assert usual.draw
        own = {**ranges, **{name: narrower[name] for name in untouched}}
        return {**usual.draw(rng, own, {**market, **fixed}), **market}

    return dataclasses.replace(usual, ranges=covered, draw=draw)


def _market(training: ProcessTraining, rng: Rng, given: set[str]) -> dict[str, Any]:
    values: Mapping[str, Any] = {}
    if training.calibrated and rng.random() < _CALIBRATED:
        values = training.calibrated(rng)
    elif training.schemes and rng.random() < _OTHER_SCHEMES:
        values = training.schemes[int(rng.integers(len(training.schemes)))]
    return {name: value for name, value in values.items() if name not in given}


def hedge_of(
    recipe: Recipe, at: Callable[[Theta], Simulation], definition: Definition = SECOND
) -> Recipe:
    """A hedge of these simulations, which trains on the θ of `recipe`."""
    names, is_first = definition.states + definition.names, definition is FIRST
    return dataclasses.replace(
        recipe,
        couple=lambda theta: couple(at(theta), definition),
        features=tuple(f"{name}, {b + 1}" for b in range(definition.blocks) for name in names),
        definition="1" if is_first else "2",
        predictor=Hedge(
            states=len(definition.states),
            increments=len(definition.names),
            width=WIDTH,
            encoder_width=64 if is_first else 96,
            encoder_depth=2 if is_first else 3,
        ),
        samples=3_000_000,
        paths_per_theta=256,
        precise=True,
        successor=None,
    )


def couple(simulation: Simulation, definition: Definition = SECOND) -> HedgeCoupling:
    blocks, about_blocks, forecasts = lay_out(simulation, definition)
    scale, vector = float(simulation.discount * simulation.sketch.scale), simulation.summary
    if definition is not FIRST:
        vector.append(simulation.process.hints.skewed(simulation.theta))

    def recorded(walked: Walked) -> tuple[Array, Array]:
        return walked.watched.T, simulation.payoffs(walked)

    def applied(walked: Walked) -> tuple[Array, Array]:
        return scale * walked.watched[0].astype(np.float64), simulation.payoffs(walked)

    def hedged(layers: Array) -> Sampler[tuple[Array, Array]]:
        return transformed(simulation.walker(Hedger(definition, blocks, layers)), applied)

    return HedgeCoupling(
        transformed(simulation.walker(Hedger(definition, blocks)), recorded),
        hedged=hedged,
        finer=lambda: couple(simulation.finer, definition),
        context={"vector": np.array(vector + forecasts), "blocks": about_blocks},
        offset=simulation.discount * simulation.sketch.offset,
        scale=scale,
    )
