"""`pemc estimate`, with its sweeps, comparisons, Greeks and payments."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from pemc_ray import core
from pemc_ray.cli import _options as flags
from pemc_ray.cli._printing import (
    print_comparison,
    print_greeks,
    print_json,
    print_outputs,
    print_payments,
    print_result,
    print_sweep,
)
from pemc_ray.core import InputError

if TYPE_CHECKING:
    from pemc_ray.evaluation import Result
    from pemc_ray.problems import Inputs

_SWEEP: flags.Group = {
    "sweep": flags.flag(str, "Or NAME=A,B,C.", "Compare", metavar="NAME=LO:HI:STEP"),
    "out": flags.flag(
        str, "A table of the results. For a sweep, the default is PROBLEM-NAME.csv.", "Files"
    ),
    "plot": flags.flag(
        str, "A picture of the intervals. For a sweep, the default is the table's name.", "Files"
    ),
}
_COMPARE: flags.Group = {
    "scenarios": flags.flag(
        str, "A row for each: its name, then parameters.", "Compare", metavar="FILE"
    ),
    "best": flags.flag(str, "Choose the lowest or the highest.", "Compare"),
    "indifference": flags.flag(float, "With --best: the least difference that matters.", "Compare"),
}


@flags.grouped(
    market=flags.MARKET, options=flags.run(without=("output",)), sweeping=_SWEEP, comparing=_COMPARE
)
def estimate(
    problem: flags.ProblemName,
    *,
    process: flags.ProcessName = None,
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
    payments: Annotated[
        bool, Option("--payments", help="A term sheet's payments by date, in place of its price.")
    ] = False,
    sweeping: dict[str, Any],
    comparing: dict[str, Any],
    output: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="One output. Repeat it for all, with a tolerance for these."),
    ] = None,
    seed_argument: flags.SeedArgument = None,
    replication: Annotated[
        int | None, Option(metavar="N", help="Run only this replication of a function.")
    ] = None,
    unrecorded: Annotated[
        str, Option(metavar="LAWS", help="With --replication, as the run's error gives it.")
    ] = "",
    as_json: flags.Json = False,
) -> None:
    """Estimate a mean, with a confidence interval."""
    from pemc_ray import evaluation, workflows
    from pemc_ray.problems import is_built_in, resolve, under
    from pemc_ray.readers import MARKET_FILES

    found = resolve(under(problem, process), seed_argument)
    values = flags.inputs(found, settings, market, parameters)
    files = [Path(file) for file in map(market.get, MARKET_FILES) if file]
    several, extras = len(output or ()) > 1, bool(check_steps or record or greeks or greek)
    if several and (sweeping["sweep"] or comparing["scenarios"] or extras):
        raise InputError(
            "A sweep, --scenarios, Greeks, --check-steps and --record take one --output."
        )
    options["output"] = output if several else output and output[0]
    if options["quantile"] is not None and (extras or payments):
        raise InputError("Greeks, --payments, --check-steps and --record take no --quantile.")
    if any(value is not None for value in comparing.values()):
        if extras or payments or sweeping["sweep"]:
            raise InputError(
                "--scenarios takes no sweep, Greeks, --payments, --check-steps or --record."
            )
        scenarios = _scenarios(found, values, comparing["scenarios"], market)
        if replication is None:
            _compare(found, scenarios, values, comparing | sweeping, options, files, as_json)
        else:
            _replay_each(found, scenarios, values, options, replication)
        return
    if payments:
        sizes = (options[name] for name in ("tolerance", "rel_tolerance", "budget"))
        if extras or sweeping["sweep"] or any(sizes):
            raise InputError(
                "--payments makes a run of its own, which --paths sizes. Leave out any tolerance, "
                "budget, sweep, Greeks, --check-steps and --record."
            )
        _payments(found, values, sweeping, options, files, as_json)
        return
    if replication is not None:
        _replay(found, values, options, replication, unrecorded, as_json)
        return
    if sweeping["sweep"]:
        if extras:
            raise InputError(
                "--check-steps, --record and Greeks are for one point. Leave --sweep out."
            )
        _sweep(found, values, sweeping, options, files, as_json)
        return
    table = sweeping["out"] and workflows.output_path(sweeping["out"], workflows.TABLES, files)
    picture = sweeping["plot"] and workflows.output_path(sweeping["plot"], workflows.PICTURES)
    if greeks or greek:
        workflows.require_greeks(values, greek)
    # A built-in gives its other outputs only on request.
    unasked = not (output or extras or is_built_in(found))
    if several or (unasked and evaluation.engine_for(found).may_have_outputs(found, values.theta)):
        results = evaluation.estimate_outputs(found, values, **options)
    else:
        one = evaluation.estimate(found, values, check_steps=check_steps, record=record, **options)
        results = evaluation.Results({options["output"] or found.output: one})
    first, risks = next(iter(results.values())), evaluation.Results()
    if greeks or greek:
        options = {k: v for k, v in options.items() if k not in ("adapt", "quantile")} | {
            "seed": first.seed
        }
        risks = workflows.greeks(found, values, names=["all"] * greeks + (greek or []), **options)
    _show(results, results.get(found.output) if len(results) > 1 else first, risks, as_json)
    if table:
        workflows.write_results(table, results)
    if picture:
        workflows.plot_results(picture, results)
    if evaluation.INTERRUPTED in first.warnings:
        raise Exit(130)


def _show(
    results: "dict[str, Result]", main: "Result | None", risks: "dict[str, Result]", as_json: bool
) -> None:
    """`main` is the problem's own result, if it has one."""
    if as_json:
        record = dataclasses.asdict(main) if main else {}
        record |= {"outputs": results} if len(results) > 1 else {}
        print_json(record | ({"greeks": risks} if risks else {}))
    elif main and len(results) == 1:
        print_result(main)
        print_greeks(risks, main.warnings)
    else:
        print_outputs(results)


def _payments(
    problem: "core.Problem",
    values: "Inputs",
    files: dict[str, Any],
    options: dict[str, Any],
    inputs: list[Path],
    as_json: bool,
) -> None:
    from pemc_ray.workflows import PICTURES, TABLES, output_path, payments

    table = files["out"] and output_path(files["out"], TABLES, inputs)
    picture = files["plot"] and output_path(files["plot"], PICTURES)
    found = payments(
        problem, values, **{k: options[k] for k in ("paths", "seed", "confidence", "store")}
    )
    if as_json:
        print_json({name: value for name, value in vars(found).items() if not name.startswith("_")})
    else:
        print_payments(found)
    if table:
        found.write(table)
    if picture:
        found.plot(picture)


def _replay(
    problem: "core.Problem",
    values: "Inputs",
    options: dict[str, Any],
    number: int,
    unrecorded: str,
    as_json: bool,
) -> None:
    from pemc_ray.evaluation import Options, replay

    if options["seed"] is None:
        raise InputError("A replication is known by its run's seed too. Give --seed.")
    checked = Options.of(options | {"output": None})
    outputs = replay(problem, values.theta, checked, number, filter(None, unrecorded.split(",")))
    if as_json:
        print_json(outputs)
    else:
        print("\n".join(f"{name}  {value!r}" for name, value in outputs.items()))


def _replay_each(
    problem: "core.Problem",
    scenarios: dict[str, Any],
    values: "Inputs",
    options: dict[str, Any],
    number: int,
) -> None:
    from pemc_ray.problems import Source, gather

    for name, own in scenarios.items():
        print(f"The scenario {name!r}:")
        _replay(
            problem, gather(problem, Source(name, own), *values.sources), options, number, "", False
        )


def _scenarios(
    problem: "core.Problem", values: "Inputs", file: str | None, market: dict[str, Any]
) -> dict[str, Any]:
    from pemc_ray.readers import FileOptions, read_designs

    if not file:
        raise InputError("--best and --indifference choose among scenarios. Give --scenarios FILE.")
    return read_designs(file, problem, values, FileOptions(**market))[0]  # It logs its warnings.


def _compare(
    problem: "core.Problem",
    scenarios: dict[str, Any],
    values: "Inputs",
    given: dict[str, Any],
    options: dict[str, Any],
    inputs: list[Path],
    as_json: bool,
) -> None:
    from pemc_ray.evaluation import INTERRUPTED_CHOICE
    from pemc_ray.workflows import PICTURES, TABLES, compare, output_path

    table = given["out"] and output_path(given["out"], TABLES, [*inputs, Path(given["scenarios"])])
    picture = given["plot"] and output_path(given["plot"], PICTURES)
    goal = {name: given[name] for name in ("best", "indifference")}
    found = compare(problem, scenarios, values, **goal, **options)
    if as_json:
        record = {"best": found.best, "rows": found.rows(), "warnings": found.warnings}
        print_json(record | {"results": found.results})
    else:
        print_comparison(found, **goal)
    if table:
        found.write(table)
    if picture:
        found.plot(picture)
    if (table or picture) and not as_json:
        print(f"Wrote {' and '.join(str(path) for path in (table, picture) if path)}.")
    if any(INTERRUPTED_CHOICE in warning for warning in found.warnings):
        raise Exit(130)


def _sweep(
    problem: "core.Problem",
    values: "Inputs",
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
