"""What sets the problem of a term sheet apart. It is alone here, so that asking loads little."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pemc_ray.core import Problem

if TYPE_CHECKING:
    from pemc_ray.paths import Simulation


@dataclass(frozen=True, kw_only=True)
class SheetProblem(Problem):
    #: The names of the term sheet's own parameters, which mean nothing to us whatever they are.
    terms: frozenset[str]
    #: At a θ, with the options of a `Simulation`. Its derived θ holds the traced sheet.
    simulation: "Callable[..., Simulation]"
    #: How a command names it.
    arguments: tuple[str, ...]


def arguments_for(problem: Problem) -> tuple[str, ...]:
    """Those that name it in a command."""
    return problem.arguments if isinstance(problem, SheetProblem) else (problem.name,)
