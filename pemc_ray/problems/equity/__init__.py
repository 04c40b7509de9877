"""Equity exotics. Any process for the price combines with any contract on its path.

`_parts.py` says what each of the two provides, and docs/extending.md shows how to add one.
"""

import dataclasses
import functools

from pemc_ray.core import Caveats, InputError, Parameter, Problem, Theta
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
    with_derived,
)
from pemc_ray.problems.equity._simulation import Simulation
from pemc_ray.problems.equity._tuned import tuned_recipe
from pemc_ray.problems.equity.contracts import CONTRACTS
from pemc_ray.problems.equity.processes import BASKET, GBM, HESTON, PROCESSES, SLV


def combine(process: Process, contract: Contract) -> Problem:
    """The problem of pricing `contract` under `process`, with recipes, step bias and Greeks."""
    at = functools.partial(Simulation, process, contract)
    tuned = tuned_recipe(process, contract)
    has_control = process.lognormal and contract.control

    def validate(theta: Theta) -> None:
        require_steps(theta["maturity"] * theta["steps_per_year"], "steps_per_year")
        process.validate(theta)
        contract.validate(theta := with_derived(process, theta))
        require_steps(len(contract.dates(theta)) - 1, "The contract's schedule")
        if process.assets and contract.bridged(theta):
            raise InputError(
                f"Continuous monitoring of {process.title} would not be exact. "
                "Set monitoring to discrete."
            )

    return Problem(
        f"{process.name}-{contract.name}",
        _parameters(process, contract),
        lambda theta: at(theta, smooth=False).sampler(),
        {
            "tuned": tuned,
            "hedge": hedge_recipe(process, contract, tuned),
            **paper_recipes(process, contract),
        },
        doc=f"{contract.title} under {process.title}.",
        output="price",
        validate=validate,
        control=(lambda theta: at(theta).control()) if has_control else None,
        smoothed=(lambda theta: at(theta).sampler()) if contract.conditioned else None,
        step_bias=lambda theta: at(theta).step_bias(),
        greeks=lambda theta: greeks(at(theta)),
        notional=lambda theta: contract.notional(with_derived(process, theta)),
        caveats=lambda theta: Caveats() if process.lognormal else at(theta).caveats(),
    )


def _parameters(process: Process, contract: Contract) -> tuple[Parameter, ...]:
    """Several assets have no one spot, and can only be monitored on dates."""
    found = (*COMMON, *process.parameters, *contract.parameters)
    if not process.assets:
        return found
    on_dates = functools.partial(dataclasses.replace, default="discrete")
    return tuple(on_dates(p) if p.name == "monitoring" else p for p in found if p.name != "spot")


PROBLEMS = tuple(combine(process, contract) for process in PROCESSES for contract in CONTRACTS)
