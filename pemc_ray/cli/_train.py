"""`pemc train` and `pemc check`."""

from typing import Annotated, Any

import typer
from typer import Option

from pemc_ray.cli import _options as flags
from pemc_ray.cli._printing import print_json
from pemc_ray.core import InputError


@flags.grouped(market=flags.MARKET)
def train(
    problem: flags.ProblemName,
    *,
    recipe: flags.RecipeName = None,
    samples: Annotated[int | None, Option(help="Paths to train on.")] = None,
    ranges: Annotated[
        list[str] | None, Option("--range", metavar="NAME=LO:HI", help="Set a training range.")
    ] = None,
    settings: flags.Settings = None,
    market: dict[str, Any],
    store: flags.Store = None,
    seed: flags.Seed = None,
    workers: Annotated[
        int | None, Option(help="Train workers, or 0 for no Ray. Default: 1.")
    ] = None,
    address: flags.Address = None,
    run_name: Annotated[str | None, Option(help="Resumes an unfinished run of this name.")] = None,
    warm_start: Annotated[
        bool, Option("--warm-start", help="Start from the current model.")
    ] = False,
    recorded: Annotated[
        str | None, Option(metavar="DIR", help="Mix in samples that estimates recorded.")
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Train a predictor, and make it the store's current model."""
    from pemc_ray import load, train
    from pemc_ray.core import DEFAULT_RECIPE
    from pemc_ray.problems import resolve

    found, recipe = resolve(problem), recipe or DEFAULT_RECIPE
    bounds = flags.assignments("--range", "NAME=LO:HI", ranges)
    model = train(
        found,
        store=store,
        recipe=recipe,
        samples=samples,
        ranges={name: _bounds(name, text) for name, text in bounds.items()},
        parameters=flags.parameter_values(found, settings, market),
        seed=seed,
        workers=workers,
        address=address,
        run_name=run_name,
        warm_start=load(found, store=store, recipe=recipe) if warm_start else None,
        recorded=recorded,
    )
    manifest = model.manifest
    if as_json:
        print_json(manifest.model_dump(mode="json"))
    else:
        print(f"Trained {found.name} ({recipe}) in {manifest.training_seconds:.0f} s.")
        print(f"Version {model.version} is now current.\n{manifest.metrics}")


def _bounds(name: str, text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"--range takes NAME=LO:HI, not '{name}={text}'.") from None
    return low, high


def check(
    problem: flags.ProblemName,
    recipe: flags.RecipeName = None,
    seed: flags.Seed = None,
    as_json: flags.Json = False,
) -> None:
    """Test what an unbiased estimate rests on. Exits 2 if the problem is at fault."""
    from pemc_ray import check
    from pemc_ray.core import DEFAULT_RECIPE

    outcome = check(problem, recipe=recipe or DEFAULT_RECIPE, seed=seed)
    if as_json:
        print_json({"passed": outcome.passed, **vars(outcome)})
    else:
        verdict = "Passed" if outcome.passed else "Failed"
        print(f"{verdict}, on {outcome.rows:,} rows for each θ (seed {outcome.seed}).")
    if outcome.faults:
        typer.echo("\n".join(outcome.faults), err=True)
        raise typer.Exit(2)
