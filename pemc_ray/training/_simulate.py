"""Making training data. Simulator actors run this, so it stays clear of torch."""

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
from pemc_ray.store import read_samples
from pemc_ray.training._plan import Plan


@dataclass(frozen=True)
class Ticket:
    """Names one block. Each start of a run has blocks of its own, so no restart reuses data."""

    start: int
    block: int
    #: A file of recorded samples to read, in place of simulating.
    file: str = ""


def tickets(plan: Plan, start: int, blocks: int) -> list[Ticket]:
    """`blocks` blocks to simulate, with any recorded files spread among the first half."""
    files = plan.recorded[1] if plan.recorded and start == 0 else ()
    recorded = [Ticket(start, i * blocks // (2 * len(files)), f) for i, f in enumerate(files)]
    fresh = [Ticket(start, block) for block in range(blocks)]
    return sorted(recorded + fresh, key=lambda ticket: ticket.block)


def training_block(plan: Plan, ticket: Ticket) -> Block:
    if ticket.file and plan.recorded:
        return read_samples(plan.recorded[0], ticket.file, plan.paths)[1]
    rng = stream(plan.seed, Purpose.TRAIN, ticket.start, ticket.block)
    with during(f"training block {ticket.block} (seed {plan.seed})"):
        return simulate(plan, rng, plan.block_thetas, plan.paths)


def simulate(plan: Plan, rng: Rng, thetas: int, paths: int) -> Block:
    with one_thread():
        rows = [_at(plan, random_theta(plan, rng), rng, paths) for _ in range(thetas)]
    shapes = {str([row.inputs.shape, *(v.shape for v in row.context.values())]) for row in rows}
    if len(shapes) > 1:
        raise SimulationError(
            f"The shapes of the predictor's inputs and context change with θ ({min(shapes)} and "
            f"{max(shapes)}). Give them one shape."
        )
    return Block.join(rows)


def random_theta(plan: Plan, rng: Rng) -> Theta:
    with blame(plan.fixed, "The recipe's draw"):
        return draw_theta(plan.problem, plan.recipe, rng, plan.ranges, plan.fixed)


def _at(plan: Plan, theta: Theta, rng: Rng, paths: int) -> Block:
    couple = plan.recipe.couple
    coupling = guard_coupling(couple, theta, len(plan.recipe.features))
    inputs, payoffs = coupling.paths.draw(rng, paths)
    if coupling.inputs:
        with blame(theta):
            inputs = np.asarray(coupling.inputs(inputs))
        inputs = checked(inputs, (paths, inputs.shape[-1]), "inputs", coupling.inputs, theta)
    context = {
        key: checked(values, values.shape, "context values", couple, theta)[None]
        for key, values in as_context(coupling.context).items()
    }
    # A payoff with no spread has no scale, and nothing to teach.
    targets = (payoffs.astype(np.float64) - coupling.offset) / (coupling.scale or np.inf)
    return Block(
        context,
        inputs.astype(np.float32)[None],
        targets[None],
        np.array([coupling.offset], dtype=np.float64),
        np.array([coupling.scale], dtype=np.float64),
    )
