"""Parameters that hold market data. Each takes the object, a file's name or a data frame."""

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import Any, Literal

from pemc_ray.core import InputError, Parameter, Problem
from pemc_ray.market import Curve, Surface
from pemc_ray.readers._curve_file import load_curve
from pemc_ray.readers._files import Tabular, is_frame
from pemc_ray.readers._fixings import PAST_FIXINGS, names_a_file, read_fixings
from pemc_ray.readers._surface_file import read_surface
from pemc_ray.readers._table import FileOptions

#: The fields of `FileOptions` that name files.
MARKET_FILES = ("curve", "discount_curve", "surface")


def read_market(kind: str, path: Tabular, given: FileOptions) -> Curve | Surface:
    """The "curve" or the "surface" in a file."""
    if kind == "curve":
        return load_curve(path, given)
    return read_surface(path, units=given.units, decimal=given.decimal)


def curve_parameter(doc: str, name: str = "curve") -> Parameter:
    return Parameter(name, None, market="curve", parse=lambda v: _parse(v, Curve), doc=doc)


def surface_parameter(axis: Literal["strike", "maturity"], doc: str) -> Parameter:
    def parse(value: Any) -> Any:
        if (surface := _parse(value, Surface)).axis not in (None, axis):
            raise InputError(f"This problem needs a surface by {axis}, not by {surface.axis}.")
        return surface

    return Parameter("surface", None, market="surface", parse=parse, doc=doc)


def surfaces_parameter(doc: str) -> Parameter:
    """A list of surfaces by strike, as for the assets of a basket."""
    one = surface_parameter("strike", doc)
    return dataclasses.replace(one, name="surfaces", many=True, parse=lambda v: _list(one, v))


def factor_surfaces_parameter(doc: str) -> Parameter:
    """One surface by maturity, or one for each of several factors."""
    one = surface_parameter("maturity", doc)

    def parse(value: Any) -> Surface | tuple[Surface, ...]:
        surfaces = _list(one, value)
        return surfaces if len(surfaces) > 1 else surfaces[0]

    return dataclasses.replace(one, several=True, parse=parse)


def _list(one: Parameter, value: Any) -> tuple[Surface, ...]:
    listed = split_files(value) if isinstance(value, str) else value
    if not (listed := listed if isinstance(listed, list | tuple) else [listed]):
        raise InputError("The list of surfaces is empty. Give one or more.")
    return tuple(map(one.read, listed))


def split_files(text: str) -> list[str]:
    """The names in a list of files, which commas, semicolons or bars part, or else spaces."""
    # A name may hold spaces, so one counts only after an extension.
    listed = re.sub(r"(?i)(\.(?:csv|tsv|txt|xlsx|parquet))\s+", r"\1,", text.strip("[]"))
    parts = [text] if os.path.isfile(text) else re.split("[,;|]", listed)
    return [part.strip() for part in parts if part.strip()]


def _parse(value: Any, wanted: type) -> Any:
    kind = wanted.__name__.lower()
    if isinstance(value, str | os.PathLike) or is_frame(value):
        return read_market(kind, value, FileOptions())
    if not isinstance(value, wanted):
        raise InputError(f"{kind} must be a {wanted.__name__} or a file's name, not {value!r}.")
    return value


def with_files(problem: Problem, values: Mapping[str, Any], given: FileOptions) -> dict[str, Any]:
    """`values`, with market data read from the files that they or the options name."""
    filled, markets = dict(values), {flag_of(p): p for p in problem.parameters if p.market}
    for flag in MARKET_FILES:
        if (path := getattr(given, flag)) and flag not in markets:
            raise InputError(f"{problem.name} takes no {flag}. Leave it out.")
        if path and filled.setdefault(markets[flag].name, path) is not path:
            raise InputError(f"The {flag} is given twice. Give it once.")
    files = [p for p in markets.values() if isinstance(filled.get(p.name), str | os.PathLike)]
    if not any(p.market == "curve" for p in files):
        if given.date:
            raise InputError("--date picks a row of a curve file. Give --curve too.")
        if given.curve_kind:
            raise InputError("--curve-kind says what a curve file holds. Give --curve too.")
    for p in files:
        listed, path = p.many or p.several, os.fspath(filled[p.name])
        paths = split_files(path) if listed else [path]
        read = [read_market(str(p.market), each, given) for each in paths]
        filled[p.name] = read if p.many or len(read) != 1 else read[0]
    if PAST_FIXINGS in problem.parameters and names_a_file(filled.get(PAST_FIXINGS.name)):
        filled[PAST_FIXINGS.name] = read_fixings(filled[PAST_FIXINGS.name], given)
    return filled


def flag_of(parameter: Parameter) -> str:
    """Which of `MARKET_FILES` fills a parameter that holds market data."""
    return parameter.name if parameter.name in MARKET_FILES else str(parameter.market)
