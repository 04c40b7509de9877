"""`pemc estimate`."""

from typing import Annotated, Any

from typer import Option

from pemc_ray.cli import _options as flags
from pemc_ray.cli._printing import print_json, print_result


def estimate(
    problem: flags.ProblemName,
    settings: flags.Settings = None,
    curve: flags.CurveFile = None,
    date: flags.Date = None,
    surface: flags.SurfaceFile = None,
    units: flags.Units = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    method: flags.Method = "auto",
    paths: flags.Paths = None,
    draws: flags.Draws = None,
    tolerance: flags.Tolerance = None,
    rel_tolerance: flags.RelTolerance = None,
    budget: flags.Budget = None,
    confidence: flags.Confidence = 0.95,
    seed: flags.Seed = None,
    store: flags.Store = None,
    recipe: flags.RecipeName = None,
    version: flags.Version = None,
    workers: flags.Workers = None,
    address: flags.Address = None,
    adapt: Annotated[bool, Option("--adapt", help="Fit or refine g at this θ first.")] = False,
    check_steps: Annotated[
        bool, Option("--check-steps", help="Also estimate the time-step bias.")
    ] = False,
    record: Annotated[
        str | None, Option(metavar="DIR", help="Record samples for later training.")
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Estimate a mean, with a confidence interval."""
    from pemc_ray.evaluation import _estimate
    from pemc_ray.problems._registry import resolve

    found = resolve(problem)
    reading = flags.Reading(date, units, date_order, decimal)
    values = flags.parameter_values(found, settings, curve, surface, reading)
    options: dict[str, Any] = {
        "method": method,
        "paths": paths,
        "draws": draws,
        "tolerance": tolerance,
        "rel_tolerance": rel_tolerance,
        "budget": budget,
        "confidence": confidence,
        "seed": seed,
        "store": store,
        "recipe": recipe,
        "version": version,
        "workers": workers,
        "address": address,
    }
    result = _estimate.estimate(
        found, values, adapt=adapt, check_steps=check_steps, record=record, **options
    )
    (print_json if as_json else print_result)(result)
