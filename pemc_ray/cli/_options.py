"""Flags that several commands share. A parameter's name in a command gives the flag's name."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from typer import Argument, Option
from typer.core import TyperCommand

from pemc_ray import core
from pemc_ray.cli._printing import print_warnings
from pemc_ray.evaluation import OPTIONS

if TYPE_CHECKING:
    from pemc_ray.problems import Inputs

Command: TypeAlias = Callable[..., None]
#: The annotation and default of each flag, by name.
Group: TypeAlias = Mapping[str, tuple[Any, Any]]


class Once(TyperCommand):
    """A command that says so when a flag of one value is given again, since the last one wins."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count == 1 or option.multiple or getattr(option, "is_flag", False):
                continue
            if option.name == "sweep":
                raise core.InputError(
                    "--sweep is given more than once, but a sweep is of one parameter. Sweep one, "
                    "and --set the others."
                )
            last = values[str(option.name)]
            print_warnings([f"{option.opts[0]} is given {count} times. The last, {last}, counts."])
        return super().parse_args(ctx, args)


def _run_option(name: str) -> Any:
    about = OPTIONS[name].metadata
    return Option(f"--{name.replace('_', '-')}", help=about["help"], rich_help_panel=about["group"])


def run(*only: str, without: Container[str] = ()) -> Group:
    """The options of a run, or `only` some, as flags."""
    kinds = {name: OPTIONS[name].metadata["flag"] for name in only or OPTIONS}
    return {
        name: (Annotated[kind | None, _run_option(name)], OPTIONS[name].default)
        for name, kind in kinds.items()
        if kind and name not in without
    }


def flag(kind: type, text: str, panel: str | None = None, **details: Any) -> tuple[Any, None]:
    """A member of a group, which is None unless it is given."""
    return Annotated[kind | None, Option(help=text, rich_help_panel=panel, **details)], None


_market = functools.partial(flag, str, panel="Parameters")
#: Market files, and how to read them.
MARKET: Group = {
    "curve": _market("A yield curve.", metavar="FILE"),
    "curve_kind": _market("par, zero, forward or discount. Default: as the file says."),
    "discount_curve": _market("For swaptions. Default: the curve.", metavar="FILE"),
    "date": _market("The curve's date. Default: the latest."),
    "surface": _market("A volatility surface.", metavar="FILE"),
    "units": _market("percent, decimal or bp, if a file leaves it open."),
    "date_order": _market("mdy, dmy or ymd, if a file leaves it open."),
    "decimal": _market("point or comma, if a file leaves it open."),
}


def grouped(**groups: Group) -> Callable[[Command], Command]:
    """Replace each named parameter of a command by a group of flags, which it gets as a dict."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def expanded(**given: Any) -> None:
            dicts = {key: {flag: given.pop(flag) for flag in groups[key]} for key in groups}
            command(**given, **dicts)

        flags = [
            inspect.Parameter(flag, inspect.Parameter.KEYWORD_ONLY, default=value, annotation=hint)
            for name, own in inspect.signature(command).parameters.items()
            for flag, (hint, value) in groups.get(
                name, {name: (own.annotation, own.default)}
            ).items()
        ]
        expanded.__annotations__ = {flag.name: flag.annotation for flag in flags}
        expanded.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
        return expanded

    return decorate


ProblemName = Annotated[
    str, Argument(metavar="PROBLEM", help="A built-in's name, file.py:name or module:name.")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter.", rich_help_panel="Parameters"),
]
ParameterFile = Annotated[
    str | None,
    Option(metavar="FILE", help="From `pemc calibrate`. --set wins.", rich_help_panel="Parameters"),
]
Greeks = Annotated[bool, Option("--greeks", help="Also estimate the usual Greeks.")]
GreekNames = Annotated[
    list[str] | None,
    Option(
        "--greek", metavar="NAME", help="Also estimate this Greek, or a family such as first-order."
    ),
]
SeedArgument = Annotated[
    str | None, Option(metavar="NAME", help="The argument of a function that takes its seed.")
]
ProcessName = Annotated[
    str | None,
    Option(metavar="NAME", help="For a term sheet: gbm, heston, slv, basket, hjm or shifted-hjm."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]
Seed = Annotated[int | None, _run_option("seed")]
RecipeName = Annotated[str | None, _run_option("recipe")]
Version = Annotated[str | None, _run_option("version")]
Workers = Annotated[int | None, _run_option("workers")]
Address = Annotated[str | None, _run_option("address")]


def assignments(flag: str, form: str, texts: list[str] | None) -> dict[str, str]:
    """Repeated NAME=VALUE flags as a dict. `form` shows the flag's syntax in errors."""
    values: dict[str, str] = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise core.InputError(f"{flag} takes {form}, not {text!r}.")
        if name in values:
            raise core.InputError(f"{flag} gives {name} twice. Give it once.")
        values[name] = value
    return values


def inputs(
    problem: "core.Problem",
    settings: list[str] | None,
    market: Mapping[str, Any],
    file: str | None,
    varied: Iterable[str] = (),
) -> "Inputs":
    """What --set, the market's flags and --parameters give."""
    from pemc_ray.readers import FileOptions
    from pemc_ray.workflows import NamedFit, read_inputs

    values, fit = assignments("--set", "NAME=VALUE", settings), NamedFit.of(file) if file else None
    return read_inputs(problem, values, FileOptions(**market), fit, varied)


def asked(greeks: bool, names: list[str] | None) -> list[str] | bool:
    """--greeks and --greek together."""
    return ["all", *names] if greeks and names else names or greeks
