"""`pemc estimate`, with its sweeps and Greeks."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from pemc_ray import core
from pemc_ray.cli import _options as flags
from pemc_ray.cli._printing import print_greeks, print_json, print_result, print_sweep
from pemc_ray.core import InputError

_SWEEP: flags.Group = {
    "sweep": flags.flag(str, "Or NAME=A,B,C.", "Sweep", metavar="NAME=LO:HI:STEP"),
    "out": flags.flag(str, "The table. Default: PROBLEM-NAME.csv.", "Sweep"),
    "plot": flags.flag(str, "Default: the table's name, as .png.", "Sweep"),
}


@flags.grouped(market=flags.MARKET, options=flags.run(), sweeping=_SWEEP)
def estimate(
    problem: flags.ProblemName,
    *,
    settings: flags.Settings = None,
    parameters: flags.ParameterFile = None,
    market: dict[str, Any],
    options: dict[str, Any],
    check_steps: Annotated[
        bool, Option("--check-steps", help="Also estimate the time-step bias.")
    ] = False,
    record: Annotated[
        str | None, Option(metavar="DIR", help="Record samples for later training.")
    ] = None,
    greeks: flags.Greeks = False,
    greek: flags.GreekNames = None,
    sweeping: dict[str, Any],
    as_json: flags.Json = False,
) -> None:
    """Estimate a mean, with a confidence interval."""
    from pemc_ray.evaluation import estimate
    from pemc_ray.market import MARKET_FILES
    from pemc_ray.workflows import greeks as estimate_greeks, require_greeks

    swept = (sweeping["sweep"] or "").partition("=")[0].strip()
    found, values = flags.problem_and_values(problem, settings, market, parameters, [swept])
    if sweeping["sweep"]:
        if check_steps or record or greeks or greek:
            raise InputError("--check-steps, --record and Greeks are for one θ. Leave --sweep out.")
        files = [Path(file) for file in map(market.get, MARKET_FILES) if file]
        _sweep(found, values, sweeping, options, files, as_json)
        return
    if sweeping["out"] or sweeping["plot"]:
        raise InputError("--out and --plot are for a sweep. Give --sweep too.")
    if greeks or greek:
        require_greeks(found, found.theta(values), greek)
    result = estimate(found, values, check_steps=check_steps, record=record, **options)
    risks = {}
    if greeks or greek:
        names = None if greeks else greek
        options = {k: v for k, v in options.items() if k != "adapt"} | {"seed": result.seed}
        risks = estimate_greeks(found, values, names=names, **options)
    if as_json:
        print_json(dataclasses.asdict(result) | ({"greeks": risks} if risks else {}))
    else:
        print_result(result)
        print_greeks(risks)


def _sweep(
    problem: "core.Problem",
    values: dict[str, Any],
    sweeping: dict[str, Any],
    options: dict[str, Any],
    inputs: list[Path],
    as_json: bool,
) -> None:
    from pemc_ray.workflows import PICTURES, TABLES, output_path, sweep

    text, out, plot = (sweeping[flag] for flag in _SWEEP)
    ((name, points),) = flags.assignments("--sweep", "NAME=LO:HI:STEP", [text]).items()
    table = output_path(out or f"{problem.name}-{problem.parameter(name).name}.csv", TABLES, inputs)
    picture = output_path(plot or table.with_suffix(".png"), PICTURES)
    swept = sweep(problem, name, points, values, **options)
    swept.write(table)
    swept.plot(picture)
    if as_json:
        files = {"table": str(table), "plot": str(picture)}
        print_json({"parameter": name, "rows": swept.rows(), "results": swept.results, **files})
    else:
        print_sweep(swept)
        print(f"Wrote {table} and {picture}.")
