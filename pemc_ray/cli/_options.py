"""Flags that several commands share. A parameter's name in a command gives the flag's name."""

from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from pemc_ray.core._errors import InputError

if TYPE_CHECKING:
    from pemc_ray.core._problem import Problem

_SIZE, _MARKET, _MODEL, _RAY = "Size of the run", "Parameters", "Model", "Ray"
#: The flags that every command which estimates passes on as keywords.
RUN = (
    *("method", "paths", "draws", "tolerance", "rel_tolerance", "budget", "confidence", "seed"),
    *("store", "recipe", "workers", "address"),
)

ProblemName = Annotated[
    str, Argument(metavar="PROBLEM", help="A built-in's name, file.py:name or module:name.")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter.", rich_help_panel=_MARKET),
]
CurveFile = Annotated[
    str | None, Option("--curve", metavar="FILE", help="A yield curve.", rich_help_panel=_MARKET)
]
CurveKind = Annotated[
    str | None,
    Option(
        help="par, zero, forward or discount. Default: as the file says.", rich_help_panel=_MARKET
    ),
]
SurfaceFile = Annotated[
    str | None,
    Option("--surface", metavar="FILE", help="A volatility surface.", rich_help_panel=_MARKET),
]
Date = Annotated[
    str | None, Option(help="The curve's date. Default: the latest.", rich_help_panel=_MARKET)
]
Units = Annotated[
    str | None,
    Option(help="percent, decimal or bp, if a file leaves it open.", rich_help_panel=_MARKET),
]
DateOrder = Annotated[
    str | None, Option(help="mdy, dmy or ymd, if a file leaves it open.", rich_help_panel=_MARKET)
]
Decimal = Annotated[
    str | None, Option(help="point or comma, if a file leaves it open.", rich_help_panel=_MARKET)
]
Greeks = Annotated[bool, Option("--greeks", help="Also estimate every Greek.")]
GreekNames = Annotated[
    list[str] | None, Option("--greek", metavar="NAME", help="Also estimate this Greek.")
]
Method = Annotated[str, Option(help="auto, pemc, mc, sobol or cv.")]
Paths = Annotated[int | None, Option(help="The number of paths, n.", rich_help_panel=_SIZE)]
Draws = Annotated[int | None, Option(help="The number of cheap draws, N.", rich_help_panel=_SIZE)]
Tolerance = Annotated[float | None, Option(help="The half-width to reach.", rich_help_panel=_SIZE)]
RelTolerance = Annotated[
    float | None, Option(help="The half-width as a share of the value.", rich_help_panel=_SIZE)
]
Budget = Annotated[float | None, Option(help="Seconds to spend.", rich_help_panel=_SIZE)]
Confidence = Annotated[float, Option(help="The interval's level.")]
Seed = Annotated[int | None, Option(help="Default: a fresh one, which is reported.")]
Store = Annotated[
    str | None,
    Option(help="A folder or s3://. Default: $PEMC_STORE, else ./models.", rich_help_panel=_MODEL),
]
RecipeName = Annotated[str | None, Option(help="Default: tuned.", rich_help_panel=_MODEL)]
Version = Annotated[str | None, Option(help="Default: the current one.", rich_help_panel=_MODEL)]
Workers = Annotated[
    int | None,
    Option(help="Ray actors, or 0 for no Ray. Default: Ray for long jobs.", rich_help_panel=_RAY),
]
Address = Annotated[
    str | None, Option(help="Of a running Ray cluster, or any.", rich_help_panel=_RAY)
]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]


def assignments(flag: str, form: str, texts: list[str] | None) -> dict[str, str]:
    """Repeated NAME=VALUE flags as a dict. `form` shows the flag's syntax in errors."""
    values: dict[str, str] = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(f"{flag} takes {form}, not {text!r}.")
        if name in values:
            raise InputError(f"{flag} gives {name} twice. Give it once.")
        values[name] = value
    return values


class Reading(NamedTuple):
    """The flags that say how to read a file."""

    date: str | None
    units: str | None
    date_order: str | None
    decimal: str | None
    curve_kind: str | None


def parameter_values(
    problem: "Problem",
    settings: list[str] | None,
    curve: str | None,
    surface: str | None,
    reading: Reading,
) -> dict[str, Any]:
    """The parameters that --set, --curve and --surface give."""
    from pemc_ray.market._parameters import with_files

    values = assignments("--set", "NAME=VALUE", settings)
    return with_files(problem, values, curve, surface, **reading._asdict())
