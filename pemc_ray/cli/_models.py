"""`pemc train`, which adds a model to a store, and `pemc models`, which manages them."""

from typing import Annotated, Any

import typer
from typer import Argument, Option

from pemc_ray import core, store, training
from pemc_ray.cli import _options as flags
from pemc_ray.cli._printing import print_json, print_table, print_warnings

models = typer.Typer(
    help="List, inspect, promote, roll back and prune models.", no_args_is_help=True
)

_AnyProblem = Annotated[str | None, Argument(metavar="[PROBLEM]", help="Default: every problem.")]
_Version = Annotated[str | None, Argument(metavar="[VERSION]", help="As `models list` gives it.")]
_Where = dict[str, str | None]
_on_shelves = flags.grouped(where=flags.run("store", "recipe"))
#: The flags that are arguments of `train` as they stand.
_TRAINING: flags.Group = {
    "samples": flags.flag(int, "Paths to train on."),
    **flags.run("store", "seed", "address", "device", "output"),
    "workers": flags.flag(int, "Train workers, or 0 for no Ray. Default: 1."),
    "run_name": flags.flag(str, "Resumes an unfinished run of this name."),
    "recorded": flags.flag(str, "Mix in samples that estimates recorded.", metavar="DIR"),
}


@flags.grouped(market=flags.MARKET, options=_TRAINING)
def train(
    context: typer.Context,
    problem: flags.ProblemName,
    *,
    process: flags.ProcessName = None,
    recipe: flags.RecipeName = None,
    ranges: Annotated[
        list[str] | None, Option("--range", metavar="NAME=LO:HI", help="Set a training range.")
    ] = None,
    settings: flags.Settings = None,
    parameters: flags.ParameterFile = None,
    market: dict[str, Any],
    options: dict[str, Any],
    warm: Annotated[bool, Option("--warm-start", help="Start from the current model.")] = False,
    seed_argument: flags.SeedArgument = None,
    as_json: flags.Json = False,
) -> None:
    """Train a predictor, and make it the store's current model."""
    from pemc_ray.problems import resolve, under

    found = resolve(under(problem, process), seed_argument)
    recipe = core.recipe_name(found, recipe)
    bounds = flags.assignments("--range", "NAME=LO:HI", ranges)
    inputs = flags.inputs(found, settings, market, parameters, bounds)
    print_warnings(inputs.warnings)
    found = core.select_output(found, options["output"])
    manifest = training.train(
        found,
        recipe=recipe,
        ranges={name: _bounds(name, text) for name, text in bounds.items()},
        parameters=dict(inputs),
        warm_start=store.load(found, store=options["store"], recipe=recipe) if warm else None,
        pipeline=context.obj,
        **options,
    ).manifest
    if as_json:
        print_json(manifest.model_dump(mode="json"))
    else:
        print(f"Trained {found.name} ({recipe}) in {manifest.training_seconds:.0f} s.")
        print(f"Version {manifest.version} is now current.\n{manifest.metrics}")


@models.command("list", cls=flags.Once)
@_on_shelves
def list_models(where: _Where, problem: _AnyProblem = None, as_json: flags.Json = False) -> None:
    """List the stored versions, oldest first."""
    rows = [row for shelf in store.find_shelves(problem, **where) for row in store.summaries(shelf)]
    if as_json:
        print_json({"models": rows})
    elif rows:
        print_table(list(rows[0]), ([_text(cell) for cell in row.values()] for row in rows))
    else:
        print("The store has no such models.")


@models.command(cls=flags.Once)
@_on_shelves
def show(
    problem: flags.ProblemName,
    where: _Where,
    named: _Version = None,
    version: flags.Version = None,
    as_json: flags.Json = False,
) -> None:
    """Print a version's manifest, after checking the version for damage."""
    manifest = store.find_shelf(problem, **where).load(named or version).manifest
    if as_json:
        print_json(manifest.model_dump(mode="json"))
    else:
        print(manifest.model_dump_json(indent=2))


@models.command(cls=flags.Once)
@_on_shelves
def promote(
    problem: flags.ProblemName, where: _Where, named: _Version = None, version: flags.Version = None
) -> None:
    """Make a version current."""
    if not (version := named or version):
        raise typer.BadParameter("Give the version to promote.")
    store.find_shelf(problem, **where).promote(version)
    print(f"Version {version} is now current.")


@models.command(cls=flags.Once)
@_on_shelves
def rollback(problem: flags.ProblemName, where: _Where) -> None:
    """Go back to the version that was current before this one."""
    print(f"Version {store.find_shelf(problem, **where).rollback()} is now current.")


@models.command(cls=flags.Once)
@_on_shelves
def prune(
    where: _Where,
    problem: _AnyProblem = None,
    keep: Annotated[int, Option(help="How many versions to keep.")] = 5,
) -> None:
    """Remove versions, rejected ones first. The current one and its rollback are always kept."""
    for shelf in store.find_shelves(problem, **where):
        removed = shelf.prune(keep)
        print(f"{shelf.problem} ({shelf.recipe}): removed {', '.join(removed) or 'nothing'}.")


def _bounds(name: str, text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise core.InputError(f"--range takes NAME=LO:HI, not '{name}={text}'.") from None
    return low, high


def _text(cell: object) -> str:
    if isinstance(cell, bool):
        return "*" * cell
    return "damaged" if cell is None else f"{cell:,.1f}" if isinstance(cell, float) else str(cell)
