"""Making training data. Simulator actors run this, so it stays clear of torch."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import (
    Purpose,
    Rng,
    SimulationError,
    Theta,
    blame,
    checked,
    draw_theta,
    during,
    guard_coupling,
    one_thread,
    stream,
)
from pemc_ray.predictors import Block, as_context
from pemc_ray.problems import some_days_on
from pemc_ray.store import read_samples
from pemc_ray.training._run_folder import RunFolder
from pemc_ray.training._specification import Specification


@dataclass(frozen=True)
class Ticket:
    """Names one block. Each start of a run has blocks of its own, so no restart reuses data."""

    start: int
    block: int
    #: A file of recorded samples to read, in place of simulating.
    file: str = ""


def tickets(spec: Specification, start: int, blocks: int) -> list[Ticket]:
    """`blocks` blocks to simulate, with any recorded files evenly among the first half."""
    files = spec.recorded[1] if spec.recorded and start == 0 else ()
    recorded = [Ticket(start, i * blocks // (2 * len(files)), f) for i, f in enumerate(files)]
    fresh = [Ticket(start, block) for block in range(blocks)]
    return sorted(recorded + fresh, key=lambda ticket: ticket.block)


def local_blocks(spec: Specification, run: RunFolder) -> Iterator[Block]:
    """The blocks that simulator actors would make, made in this process."""
    everything = tickets(spec, run.next_start(), spec.blocks)
    return filter(len, (training_block(spec, ticket) for ticket in everything))


def training_block(spec: Specification, ticket: Ticket) -> Block:
    if ticket.file and spec.recorded:
        return read_samples(spec.recorded[0], ticket.file, spec.paths)[1]
    rng = stream(spec.seed, Purpose.TRAIN, ticket.start, ticket.block)
    with during(f"training block {ticket.block} (seed {spec.seed})"):
        return simulate(spec, rng, spec.block_thetas, spec.paths)


def simulate(spec: Specification, rng: Rng, thetas: int, paths: int) -> Block:
    with one_thread():
        rows = [_at(spec, random_theta(spec, rng), rng, paths) for _ in range(thetas)]
    shapes = {str([row.inputs.shape, *(v.shape for v in row.context.values())]) for row in rows}
    if len(shapes) > 1:
        raise SimulationError(
            f"The shapes of the predictor's inputs and context change with θ ({min(shapes)} and "
            f"{max(shapes)}). Give them one shape."
        )
    return Block.join(rows)


def random_theta(spec: Specification, rng: Rng) -> Theta:
    if spec.trades and rng.random() < spec.share_of_trades:
        return some_days_on(spec.problem, spec.trades[rng.integers(len(spec.trades))], rng)
    with blame(spec.fixed, "The recipe's draw"):
        return draw_theta(spec.problem, spec.recipe, rng, spec.ranges, spec.fixed)


def _at(spec: Specification, theta: Theta, rng: Rng, paths: int) -> Block:
    couple = spec.recipe.couple
    coupling = guard_coupling(couple, theta, len(spec.recipe.features))
    inputs, payoffs = coupling.paths.draw(rng, paths)
    if coupling.inputs:
        with blame(theta):
            inputs = np.asarray(coupling.inputs(inputs))
        inputs = checked(inputs, (paths, inputs.shape[-1]), "inputs", coupling.inputs, theta)
    context = {
        key: checked(values, values.shape, "context values", couple, theta)[None]
        for key, values in as_context(coupling.context).items()
    }
    # A payoff that never varies has no scale, and nothing to teach.
    targets = (payoffs.astype(np.float64) - coupling.offset) / (coupling.scale or np.inf)
    return Block(
        context,
        inputs.astype(np.float32)[None],
        targets[None],
        np.array([coupling.offset], dtype=np.float64),
        np.array([coupling.scale], dtype=np.float64),
    )
