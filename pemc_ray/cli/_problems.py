"""`pemc problems` and `pemc check`."""

from typing import Annotated, Any

from typer import Argument, Exit, Option, echo

from pemc_ray import core, evaluation
from pemc_ray.cli import _options as flags
from pemc_ray.cli._printing import print_json, print_table, print_warnings


def problems(
    name: Annotated[str | None, Argument(help="Show this problem's parameters.")] = None,
    process: flags.ProcessName = None,
) -> None:
    """List the problems, or one problem's parameters."""
    from pemc_ray.problems import built_in, resolve, under

    if name:
        _describe(resolve(under(name, process)))
    else:
        rows = [(p.name, ", ".join(p.recipes), p.doc) for p in built_in().values()]
        print_table(("problem", "recipes", "description"), rows)


def check(
    problem: flags.ProblemName,
    recipe: flags.RecipeName = None,
    seed: flags.Seed = None,
    seed_argument: flags.SeedArgument = None,
    device: Annotated[
        str | None, Option(help="cpu or cuda: also test a GPU's draws, made there.")
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Test what an unbiased estimate rests on. Exits 2 if the problem is at fault."""
    from pemc_ray.problems import resolve

    found = resolve(problem, seed_argument)
    outcome = evaluation.check(
        found, recipe=recipe or core.DEFAULT_RECIPE, seed=seed, device=device
    )
    if as_json:
        print_json({"passed": outcome.passed, **vars(outcome)})
    else:
        verdict = "Passed" if outcome.passed else "Failed"
        print(f"{verdict}, on {outcome.rows:,} rows for each θ (seed {outcome.seed}).")
        _print_sources(outcome.sources)
        print_warnings(outcome.warnings)
    if outcome.faults:
        echo("\n".join(outcome.faults), err=True)
        raise Exit(2)


def _print_sources(sources: tuple[dict[str, Any], ...]) -> None:
    if sources:
        print("Sources of randomness, with the share of the variance that each explains alone:")
        rows = (
            [each["source"], f"{each['draws']:,}", *(f"{s:.0%}" for s in each["explains"].values())]
            for each in sources
        )
        print_table(["source", "draws", *sources[0]["explains"]], rows)


def _describe(problem: "core.Problem") -> None:
    ranges = [core.training_ranges(problem, recipe) for recipe in problem.recipes.values()]

    def bounds(name: str) -> list[str]:
        return [f"{r[name][0]:g}:{r[name][1]:g}" if name in r else "" for r in ranges]

    rows = [
        (p.name, _text(p.default), p.unit, *bounds(p.name), f"{_choices(p.choices)}{p.doc}")
        for p in problem.parameters
    ]
    derived = {name: None for r in ranges for name in r}.keys() - {row[0] for row in rows}
    rows += [
        (name, "", "", *bounds(name), "Derived: for --range only.") for name in sorted(derived)
    ]
    print(f"{problem.name}: {problem.doc}\n")
    trained = [f"{recipe} range" for recipe in problem.recipes]
    print_table(("parameter", "default", "unit", *trained, "meaning"), rows)


def _choices(choices: tuple[str, ...]) -> str:
    return f"({' | '.join(choices)}) " if choices else ""


def _text(value: Any) -> str:
    if isinstance(value, tuple | list):
        return " ".join(map(_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
