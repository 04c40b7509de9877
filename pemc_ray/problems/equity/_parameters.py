"""The parameters that every equity problem has, and the checks between parameters."""

from pemc_ray.core import Parameter, Theta
from pemc_ray.problems._steps import require_steps
from pemc_ray.problems.equity._parts import Contract, Process

MOST_RATE = 1
COMMON = (
    Parameter("spot", 100.0, above=0, at_most=1e15),
    Parameter("rate", 0.02, at_least=-MOST_RATE, at_most=MOST_RATE, unit="decimal"),
    Parameter("dividend", 0.0, at_least=-1, at_most=1, unit="decimal", doc="A continuous yield."),
    Parameter("maturity", 1.0, above=0, at_most=50, unit="years", doc="When the contract pays."),
    Parameter("steps_per_year", 252, at_least=1),
    Parameter("discount", True, doc="False leaves the payoff at maturity, as in the paper."),
)


def validate(process: Process, contract: Contract, theta: Theta) -> None:
    require_steps(theta["maturity"] * theta["steps_per_year"], "steps_per_year")
    for check in filter(None, (process.validate, contract.validate)):
        check(theta)
    require_steps(len(contract.dates(theta)) - 1, "The contract's schedule")
