"""Every pair of a process and a contract."""

import functools

from pemc_ray.core import Problem
from pemc_ray.problems.equity._greeks import greeks
from pemc_ray.problems.equity._paper import paper_recipes
from pemc_ray.problems.equity._parameters import COMMON, validate
from pemc_ray.problems.equity._parts import Contract, Process
from pemc_ray.problems.equity._trade import bias, caveats, control, plain
from pemc_ray.problems.equity._tuned import tuned_recipe
from pemc_ray.problems.equity.contracts import CONTRACTS
from pemc_ray.problems.equity.processes import PROCESSES


def combine(process: Process, contract: Contract) -> Problem:
    has_control = process.lognormal and contract.control
    return Problem(
        f"{process.name}-{contract.name}",
        (*COMMON, *process.parameters, *contract.parameters),
        functools.partial(plain, process, contract),
        {"tuned": tuned_recipe(process, contract), **paper_recipes(process, contract)},
        doc=f"{contract.title} under {process.title}.",
        output="price",
        validate=functools.partial(validate, process, contract),
        control=functools.partial(control, process, contract) if has_control else None,
        step_bias=functools.partial(bias, process, contract),
        greeks=functools.partial(greeks, process, contract),
        notional=contract.notional,
        caveats=functools.partial(caveats, process, contract),
    )


PROBLEMS = tuple(combine(process, contract) for process in PROCESSES for contract in CONTRACTS)
