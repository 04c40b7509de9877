"""Equity exotics. Any process for the price combines with any contract on its path.

`_parts.py` says what each of the two provides, and docs/extending.md shows how to add one.
"""

import functools

from pemc_ray.core import Caveats, Problem, Theta
from pemc_ray.problems._steps import require_steps
from pemc_ray.problems.equity._greeks import greeks
from pemc_ray.problems.equity._hedge import hedge_recipe
from pemc_ray.problems.equity._paper import paper_recipes
from pemc_ray.problems.equity._parts import (
    COMMON,
    Contract,
    Grid,
    Hedging,
    Paths,
    Process,
    Sketch,
    carry,
)
from pemc_ray.problems.equity._simulation import Simulation
from pemc_ray.problems.equity._tuned import tuned_recipe
from pemc_ray.problems.equity.contracts import CONTRACTS
from pemc_ray.problems.equity.processes import GBM, HESTON, PROCESSES, SLV


def combine(process: Process, contract: Contract) -> Problem:
    """The problem of pricing `contract` under `process`, with recipes, step bias and Greeks."""
    at = functools.partial(Simulation, process, contract)
    tuned = tuned_recipe(process, contract)
    has_control = process.lognormal and contract.control

    def validate(theta: Theta) -> None:
        require_steps(theta["maturity"] * theta["steps_per_year"], "steps_per_year")
        process.validate(theta)
        contract.validate(theta)
        require_steps(len(contract.dates(theta)) - 1, "The contract's schedule")

    return Problem(
        f"{process.name}-{contract.name}",
        (*COMMON, *process.parameters, *contract.parameters),
        lambda theta: at(theta).plain(),
        {
            "tuned": tuned,
            "hedge": hedge_recipe(process, contract, tuned),
            **paper_recipes(process, contract),
        },
        doc=f"{contract.title} under {process.title}.",
        output="price",
        validate=validate,
        control=(lambda theta: at(theta).control()) if has_control else None,
        step_bias=lambda theta: at(theta).step_bias(),
        greeks=lambda theta: greeks(at(theta)),
        notional=contract.notional,
        caveats=lambda theta: Caveats() if process.lognormal else at(theta).caveats(),
    )


PROBLEMS = tuple(combine(process, contract) for process in PROCESSES for contract in CONTRACTS)
