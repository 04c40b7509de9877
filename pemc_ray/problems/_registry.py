"""Finding a problem by name. A family is imported only when one of its problems is wanted."""

import importlib

from pemc_ray.core import InputError, Problem, unknown

# Each family, with the endings of its problems' names.
_FAMILIES = {
    "rates": ("-swaption",),
    "equity": ("-asian", "-lookback", "-variance-swap"),
    "ambulance": ("-diversion",),
}


def _family(name: str) -> dict[str, Problem]:
    module = importlib.import_module(f"pemc_ray.problems.{name}._problems")
    return {problem.name: problem for problem in module.PROBLEMS}


def built_in() -> dict[str, Problem]:
    """Every built-in problem, by name."""
    return {name: problem for family in _FAMILIES for name, problem in _family(family).items()}


def is_built_in(problem: Problem) -> bool:
    families = (family for family, ends in _FAMILIES.items() if problem.name.endswith(ends))
    return any(_family(family).get(problem.name) is problem for family in families)


def resolve(problem: str | Problem) -> Problem:
    """The problem for a built-in's name, `file.py:name` or `module:name`."""
    if isinstance(problem, Problem):
        return problem
    if not isinstance(problem, str):
        raise InputError(f"Give a problem's name or a Problem, not {problem!r}.")
    if problem.endswith(".py"):
        raise InputError(f"Say which problem in the file, as {problem}:name.")
    if ":" in problem:
        from pemc_ray.problems._loader import load_problem

        return load_problem(problem)
    for family, endings in _FAMILIES.items():
        if problem.endswith(endings) and problem in (found := _family(family)):
            return found[problem]
    if problem not in (everything := built_in()):
        raise unknown("problem", problem, everything)
    return everything[problem]
