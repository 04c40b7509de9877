"""Parameters that hold market data. Each takes the object, or the name of a file."""

import datetime
import os
from collections.abc import Mapping
from typing import Any, Literal

from pemc_ray.core import InputError, Parameter, Problem
from pemc_ray.market._curve import Curve
from pemc_ray.market._curve_file import load_curve, read_curve
from pemc_ray.market._curve_layouts import Day
from pemc_ray.market._surface import Surface
from pemc_ray.market._surface_file import read_surface


def curve_parameter(doc: str) -> Parameter:
    def parse(value: Any) -> Curve:
        curve = read_curve(value) if isinstance(value, str | os.PathLike) else value
        if not isinstance(curve, Curve):
            raise InputError(f"curve must be a Curve or a file's name, not {value!r}.")
        return curve

    return Parameter("curve", None, market="curve", parse=parse, doc=doc)


def surface_parameter(axis: Literal["strike", "maturity"], doc: str) -> Parameter:
    def parse(value: Any) -> Surface:
        surface = read_surface(value) if isinstance(value, str | os.PathLike) else value
        if not isinstance(surface, Surface):
            raise InputError(f"surface must be a Surface or a file's name, not {value!r}.")
        if surface.axis not in (None, axis):
            raise InputError(f"This problem needs a surface by {axis}, not by {surface.axis}.")
        return surface

    return Parameter("surface", None, market="surface", parse=parse, doc=doc)


def with_files(
    problem: Problem,
    values: Mapping[str, Any],
    curve: str | os.PathLike[str] | None,
    surface: str | os.PathLike[str] | None,
    *,
    date: str | datetime.date | None = None,
    as_of: datetime.date | None = None,
    curve_kind: str | None = None,
    units: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> dict[str, Any]:
    """`values`, with the problem's market data read from these files, or from files they name."""
    filled, names = dict(values), {p.market: p.name for p in problem.parameters if p.market}
    for kind, path in (("curve", curve), ("surface", surface)):
        if path and kind not in names:
            raise InputError(f"{problem.name} takes no {kind}. Leave it out.")
        if path and filled.setdefault(names[kind], path) is not path:  # type: ignore[index]
            raise InputError(f"The {kind} is given twice. Give it once.")
    if isinstance(path := filled.get(names.get("curve", "")), str | os.PathLike):
        filled[names["curve"]] = load_curve(
            path, Day(date, as_of, date_order), curve_kind, units, decimal
        )
    elif date:
        raise InputError("--date picks a row of a curve file. Give --curve too.")
    elif curve_kind:
        raise InputError("--curve-kind says what a curve file holds. Give --curve too.")
    if isinstance(path := filled.get(names.get("surface", "")), str | os.PathLike):
        filled[names["surface"]] = read_surface(path, units=units, decimal=decimal)
    return filled
