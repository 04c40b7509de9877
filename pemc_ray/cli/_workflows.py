"""`pemc book`, `pemc nightly` and `pemc reproduce`."""

from typing import Annotated, Any

from typer import Argument, Exit, Option, echo

from pemc_ray import workflows
from pemc_ray.cli import _options as flags
from pemc_ray.cli._printing import print_json, print_table, to_error, with_error

_ERRORS_SHOWN = 10


@flags.grouped(market=flags.MARKET, options=flags.run(without=("version", "adapt", "device")))
def book(
    file: Annotated[str, Argument(help="CSV, .xlsx or Parquet, with a row for each trade.")],
    out: Annotated[str, Option(metavar="FILE", help="The prices: .csv or .parquet.")],
    market: dict[str, Any],
    options: dict[str, Any],
    parameters: Annotated[
        list[str] | None,
        Option(metavar="FILE", help="From `pemc calibrate`, for the rows of that model."),
    ] = None,
    valuation_date: Annotated[
        str | None, Option(metavar="DATE", help="For rows that give none.")
    ] = None,
    equity_curve: Annotated[
        bool, Option("--equity-curve", help="Give --curve to equity rows that have no rate.")
    ] = False,
    greeks: flags.Greeks = False,
    greek: flags.GreekNames = None,
    as_json: flags.Json = False,
) -> None:
    """Price a book. Sizes are for each trade, and the default is 0.1%. Exits 2 on any bad row."""
    priced = workflows.price_book(
        file,
        out,
        greeks=greeks or greek or False,
        parameters=parameters,
        valuation_date=valuation_date,
        equity_curve=equity_curve,
        **market,
        **options,
    )
    if as_json:
        print_json(vars(priced) | {"rows": len(priced.rows)})
    else:
        error = (priced.ci_high - priced.ci_low) / 2
        low, high = to_error(priced.ci_low, error), to_error(priced.ci_high, error)
        total = with_error(priced.value, error)
        print(f"Total of {len(priced.rows) - priced.failed:,} trades: {total}")
        print(f"{100 * priced.confidence:g}% interval: [{low}, {high}]")
        print(f"Wrote {out} in {priced.seconds:.3g} s (seed {priced.seed}).")
    if priced.failed:
        errors = [f"  {row['id']!r}: {row['error']}" for row in priced.rows if row["error"]]
        summary = f"Error: {priced.failed:,} rows were not priced, and are not in the total."
        echo("\n".join([summary, *errors[:_ERRORS_SHOWN]]), err=True)
        raise Exit(2)


def nightly(
    config: Annotated[str, Argument(help="A TOML file of problems, market files and ranges.")],
    date: Annotated[str | None, Option(help="The night, for a replay. Default: today.")] = None,
    store: Annotated[str | None, Option(help="In place of the file's.")] = None,
    seed: flags.Seed = None,
    workers: Annotated[int | None, Option(help="Train workers, or 0 for no Ray.")] = None,
    address: flags.Address = None,
    as_json: flags.Json = False,
) -> None:
    """Retrain each problem, and promote a new model only if it is better."""
    report, place = workflows.run_nightly(
        config, date, store=store, seed=seed, workers=workers, address=address
    )
    outcomes = report["problems"]
    if as_json:
        print_json(report)
    else:
        columns = ("problem", "recipe", "status", "champion", "challenger", "repeated")
        print_table(columns, ([str(row.get(name) or "") for name in columns] for row in outcomes))
        print(f"Wrote {place}.")
    if failed := [row for row in outcomes if row["status"] == "failed"]:
        raise Exit(2 if all(row["bad_input"] for row in failed) else 1)
    if any(row.get("book", {}).keys() & {"error", "errors"} for row in outcomes):
        raise Exit(2)


def reproduce(
    experiment: Annotated[str | None, Argument(help="One of the paper's. Default: all.")] = None,
    out: Annotated[str, Option(metavar="DIR", help="For the report and its runs.")] = "report",
    quick: Annotated[bool, Option("--quick", help="A tenth of the training and repeats.")] = False,
    store: Annotated[str | None, Option(help="Use its models. Default: within DIR.")] = None,
    seed: flags.Seed = None,
    workers: flags.Workers = None,
    address: flags.Address = None,
) -> None:
    """Run the paper's experiments again, and write an HTML report."""
    path, findings = workflows.reproduce(
        experiment, out, quick=quick, store=store, seed=seed, workers=workers, address=address
    )
    rows = [{"experiment": found.name, **row} for found in findings for row in found.verdicts()]
    if rows:
        print_table(
            list(rows[0]), ([workflows.cell_text(*cell) for cell in r.items()] for r in rows)
        )
    print(f"Wrote {path}.")
