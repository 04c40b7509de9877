"""`pemc models`."""

from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from pemc_ray.cli import _options as flags
from pemc_ray.cli._printing import print_json, print_table

if TYPE_CHECKING:
    from pemc_ray.store import Shelf

app = typer.Typer(help="List, inspect, promote, roll back and prune models.", no_args_is_help=True)

_AnyProblem = Annotated[str | None, Argument(metavar="[PROBLEM]", help="Default: every problem.")]
_Version = Annotated[str | None, Argument(metavar="[VERSION]", help="As `models list` gives it.")]


@app.command("list")
def list_models(
    problem: _AnyProblem = None,
    store: flags.Store = None,
    recipe: flags.RecipeName = None,
    as_json: flags.Json = False,
) -> None:
    """List the stored versions, oldest first."""
    from pemc_ray.store import find_shelves, summaries

    rows = [row for shelf in find_shelves(store, problem, recipe) for row in summaries(shelf)]
    if as_json:
        print_json({"models": rows})
    elif rows:
        print_table(list(rows[0]), ([_text(cell) for cell in row.values()] for row in rows))
    else:
        print("The store has no such models.")


@app.command()
def show(
    problem: flags.ProblemName,
    named: _Version = None,
    version: flags.Version = None,
    store: flags.Store = None,
    recipe: flags.RecipeName = None,
    as_json: flags.Json = False,
) -> None:
    """Print a version's manifest, after checking the version for damage."""
    manifest = _shelf(problem, store, recipe).load(named or version).manifest
    if as_json:
        print_json(manifest.model_dump(mode="json"))
    else:
        print(manifest.model_dump_json(indent=2))


@app.command()
def promote(
    problem: flags.ProblemName,
    named: _Version = None,
    version: flags.Version = None,
    store: flags.Store = None,
    recipe: flags.RecipeName = None,
) -> None:
    """Make a version current."""
    if not (version := named or version):
        raise typer.BadParameter("Give the version to promote.")
    _shelf(problem, store, recipe).promote(version)
    print(f"Version {version} is now current.")


@app.command()
def rollback(
    problem: flags.ProblemName, store: flags.Store = None, recipe: flags.RecipeName = None
) -> None:
    """Go back to the version that was current before this one."""
    print(f"Version {_shelf(problem, store, recipe).rollback()} is now current.")


@app.command()
def prune(
    problem: _AnyProblem = None,
    keep: Annotated[int, Option(help="How many versions to keep.")] = 5,
    store: flags.Store = None,
    recipe: flags.RecipeName = None,
) -> None:
    """Remove versions, rejected ones first. The current one and its rollback are always kept."""
    from pemc_ray.store import find_shelves

    for shelf in find_shelves(store, problem, recipe):
        removed = shelf.prune(keep)
        print(f"{shelf.problem} ({shelf.recipe}): removed {', '.join(removed) or 'nothing'}.")


def _shelf(problem: str, store: str | None, recipe: str | None) -> "Shelf":
    from pemc_ray.store import find_shelf

    return find_shelf(store, problem, recipe)


def _text(cell: object) -> str:
    if isinstance(cell, bool):
        return "*" * cell
    return "damaged" if cell is None else f"{cell:,.1f}" if isinstance(cell, float) else str(cell)
