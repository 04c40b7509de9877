"""Every pair of a process and a contract. To add either, write its file and list it here."""

import functools

from pemc_ray.core._problem import Problem
from pemc_ray.problems.equity._greeks import greeks
from pemc_ray.problems.equity._paper import paper_recipes
from pemc_ray.problems.equity._parameters import COMMON, validate
from pemc_ray.problems.equity._parts import Contract, Process
from pemc_ray.problems.equity._trade import bias, caveats, control, plain
from pemc_ray.problems.equity._tuned import tuned_recipe
from pemc_ray.problems.equity.contracts import _asian, _lookback, _variance_swap
from pemc_ray.problems.equity.processes import _gbm, _heston, _slv

PROCESSES = (_gbm.PROCESS, _heston.PROCESS, _slv.PROCESS)
CONTRACTS = (_asian.CONTRACT, _lookback.CONTRACT, _variance_swap.CONTRACT)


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
