"""`pemc calibrate`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pemc_ray import workflows
from pemc_ray.cli import _options as flags
from pemc_ray.cli._printing import print_json, print_table, print_warnings
from pemc_ray.core import InputError

if TYPE_CHECKING:
    from pemc_ray.workflows import Calibration

_WORST = 5


@flags.grouped(market=flags.MARKET)
def calibrate(
    problem: flags.ProblemName,
    *,
    quotes: Annotated[
        str, Option(metavar="FILE", help="Volatilities, options' prices or a history of curves.")
    ],
    out: Annotated[str, Option(metavar="FILE", help="The parameter file to write, as JSON.")],
    factors: Annotated[int, Option(help="For a swaption, from 1 to 5.")] = 1,
    quote_kind: Annotated[
        str | None, Option(help="normal or black, if a file of swaptions does not say.")
    ] = None,
    plot: Annotated[
        str | None, Option(metavar="FILE", help="Default: the name of --out, as .png.")
    ] = None,
    settings: flags.Settings = None,
    parameters: flags.ParameterFile = None,
    market: dict[str, Any],
    as_json: flags.Json = False,
) -> None:
    """Fit a model to quotes. --set and --parameters hold values fixed."""
    from pemc_ray.readers import MARKET_FILES, FileOptions, load_quotes

    inputs = [Path(file) for file in (quotes, *map(market.get, MARKET_FILES)) if file]
    target = workflows.output_path(out, None, inputs)
    picture = workflows.output_path(plot or target.with_suffix(".png"), workflows.PICTURES, inputs)
    if picture == target:
        raise InputError(f"{out} cannot hold both the parameters and the plot. End it in .json.")
    read = load_quotes(quotes, FileOptions(**market), quote_kind)
    # With no curve file, these speak of the quotes alone.
    own = market if market["curve"] else market | {"date": None, "curve_kind": None}
    found = workflows.to_calibrate(problem)
    values = flags.inputs(found, settings, own, parameters, workflows.quoted(read))
    fit = workflows.calibrate(found, read, values, factors=factors)
    fit.write(target)
    fit.plot(picture)
    if as_json:
        print_json(json.loads(workflows.as_text(fit)) | {"out": str(target), "plot": str(picture)})
    else:
        _print(fit)
        print(f"Wrote {target} and {picture}.")
        print_warnings(warning for warning in fit.warnings if warning not in read.warnings)


def _print(fit: "Calibration") -> None:
    scale, unit = workflows.unit_of(fit)
    print(f"{fit.problem} fits {len(fit.rows)} quotes to {scale * fit.rmse:.2f} {unit} RMS.\n")
    rows = [(k, _text(v), "fitted" * (k in fit.fitted)) for k, v in fit.parameters.items()]
    print_table(("parameter", "value", ""), rows)
    print(f"\nThe largest errors, in {unit}:")
    worst = sorted(fit.rows, key=lambda row: -abs(row["error"]))[:_WORST]
    vols = ("market", "model", "error")
    cells = ([f"{scale * v:.2f}" if k in vols else _text(v) for k, v in r.items()] for r in worst)
    print_table(list(worst[0]), cells)


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return ("; " if any(isinstance(v, tuple) for v in value) else " ").join(map(_text, value))
    return f"{value:.5g}" if isinstance(value, float) else str(value)
