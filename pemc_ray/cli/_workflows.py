"""`pemc book`, `pemc nightly` and `pemc reproduce`."""

import logging
import os
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option, echo

from pemc_ray import workflows
from pemc_ray.cli import _options as flags
from pemc_ray.cli._printing import print_json, print_ladder, print_table
from pemc_ray.cli._progress import Progress
from pemc_ray.core import InputError, PemcError, counted, first_few, to_error, with_error

_logger = logging.getLogger("pemc_ray")

_ERRORS_SHOWN = 10


@flags.grouped(
    market=flags.MARKET, options=flags.run(without=("version", "adapt", "device", "quantile"))
)
def book(
    file: Annotated[str, Argument(help="CSV, .xlsx or Parquet, with a row for each trade.")],
    out: Annotated[str, Option(metavar="FILE", help="The prices: .csv, .xlsx or .parquet.")],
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
    scenarios: Annotated[
        str | None,
        Option(metavar="FILE", help="A row for each: its name, then moves of the market."),
    ] = None,
    ladder: Annotated[str | None, Option(metavar="FILE", help="A table of the total risk.")] = None,
    plot: Annotated[str | None, Option(metavar="FILE", help="A picture of the total risk.")] = None,
    as_json: flags.Json = False,
) -> None:
    """Price a book. Sizes are for each trade, and the default is 0.1%. Exits 2 on any bad row."""
    from pemc_ray.readers import MARKET_FILES

    if (ladder or plot) and not (greeks or greek or scenarios):
        raise InputError("--ladder and --plot show risk. Give --greeks, --greek or --scenarios.")
    if ladder and os.path.realpath(ladder) == os.path.realpath(out):
        raise InputError("--ladder and --out are the same file. Give each its own.")
    files = (file, scenarios, *map(market.get, MARKET_FILES))
    table = ladder and workflows.output_path(
        ladder, workflows.TABLES, [Path(f) for f in files if f]
    )
    picture = plot and workflows.output_path(plot, workflows.PICTURES)
    priced = workflows.price_book(
        file,
        out,
        greeks=flags.asked(greeks, greek),
        scenarios=scenarios,
        parameters=parameters,
        valuation_date=valuation_date,
        equity_curve=equity_curve,
        **market,
        **options,
    )
    if table:
        workflows.write_ladder(table, priced.ladder)
    if picture and priced.ladder:
        priced.plot(picture)
    if as_json:
        print_json(workflows.summary_of(priced) | {"rows": len(priced.rows)})
    else:
        for currency, total in priced.totals.items():
            held = (r for r in priced.rows if (r.get("currency") or "") == currency)
            count, error = sum(r["status"] == "live" for r in held), total.ci_high - total.value
            low, high = to_error(total.ci_low, error), to_error(total.ci_high, error)
            amount = f"{with_error(total.value, error)} {currency}".strip()
            print(f"Total of {counted(count, 'trade')}: {amount}")
            print(f"{100 * priced.confidence:g}% interval: [{low}, {high}]")
        if expired := [row["id"] for row in priced.rows if row["status"] == "expired"]:
            print(f"Expired, and worth nothing: {first_few(expired)}.")
        print_ladder(priced.ladder)
        written = " and ".join(filter(None, (out, ladder, plot if priced.ladder else None)))
        print(f"Wrote {written} in {priced.seconds:.3g} s (seed {priced.seed}).")
    if priced.failed:
        errors = [f"  {row['id']!r}: {row['error']}" for row in priced.rows if row["error"]]
        summary = f"Error: the total leaves out {counted(priced.failed, 'row')} that had an error."
        echo("\n".join([summary, *errors[:_ERRORS_SHOWN]]), err=True)
    if priced.failed or any(row["value"] is None for row in priced.ladder):
        raise Exit(2)


def nightly(
    config: Annotated[str, Argument(help="A TOML file of problems, market files and ranges.")],
    date: Annotated[str | None, Option(help="The night, for a replay. Default: today.")] = None,
    store: Annotated[str | None, Option(help="In place of the file's.")] = None,
    seed: flags.Seed = None,
    workers: Annotated[int | None, Option(help="Train workers, or 0 for no Ray.")] = None,
    address: flags.Address = None,
    accept_market: Annotated[
        bool, Option("--accept-market", help="Take a market that the checks doubt.")
    ] = False,
    desk: Annotated[
        str | None, Option(help="Tells the file from others of its name. Default: its full path.")
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Check the market, price the book, retrain, and write the morning report."""
    from pemc_ray.nightly import last_line, run_nightly

    for handler in (each for each in _logger.handlers if isinstance(each, Progress)):
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    given = {"store": store, "seed": seed, "workers": workers, "address": address, "desk": desk}
    try:
        report, page = run_nightly(config, date, accept=accept_market, **given)
    except (PemcError, OSError) as error:
        code = 2 if isinstance(error, InputError) else 1
        _logger.error("Error: %s The night did not run to its end. Exit code %s.", error, code)
        raise Exit(code) from None
    if as_json:
        print_json(report)
    else:
        columns = ("problem", "recipe", "status", "champion", "challenger", "repeated")
        rows = ([str(row.get(name) or "") for name in columns] for row in report["problems"])
        print_table(columns, rows)
        print(f"Wrote {page.removesuffix('.html')}.json and {page}.")
    sys.stdout.flush()
    for item in report["attention"]:
        _logger.warning("Attention: %s", item["text"])
    _logger.info("%s", last_line(report))
    raise Exit(report["exit_code"])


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
