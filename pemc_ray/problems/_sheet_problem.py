"""What sets the problem of a term sheet apart. It is alone here, so that asking loads little."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pemc_ray.core import Problem, Theta

if TYPE_CHECKING:
    from pemc_ray.paths import Simulation
    from pemc_ray.sheets import Sheet


@dataclass(frozen=True, kw_only=True)
class WithSheet(Problem):
    """A problem that is a term sheet at some θ or at all."""

    sheet: "Callable[[Theta], Sheet | None]"


@dataclass(frozen=True, kw_only=True)
class SheetProblem(WithSheet):
    #: The names of the term sheet's own parameters, which mean nothing to us whatever they are.
    terms: frozenset[str]
    #: At a θ, with the options of a `Simulation`. Its derived θ holds the traced sheet.
    simulation: "Callable[..., Simulation]"
    #: How a command names it.
    arguments: tuple[str, ...]


def arguments_for(problem: Problem) -> tuple[str, ...]:
    """Those that name it in a command."""
    return problem.arguments if isinstance(problem, SheetProblem) else (problem.name,)


def has_rights(problem: Problem, theta: Theta) -> bool:
    """Whether anyone may still exercise, so that its plain paths do not give its price."""
    sheet = problem.sheet(theta) if isinstance(problem, WithSheet) else None
    return bool(sheet and sheet.rights)


def sheet_with_rights(problem: Problem, theta: Theta) -> "Sheet":
    sheet = problem.sheet(theta) if isinstance(problem, WithSheet) else None
    assert sheet
    return sheet
