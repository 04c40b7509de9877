"""Parameters that hold market data. Each takes the object, or the name of a file."""

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import Any, Literal

from pemc_ray.core import InputError, Parameter, Problem
from pemc_ray.market._curve import Curve
from pemc_ray.market._curve_file import load_curve
from pemc_ray.market._surface import Surface
from pemc_ray.market._surface_file import read_surface
from pemc_ray.market._table import FileOptions


def read_market(kind: str, path: str | os.PathLike[str], given: FileOptions) -> Curve | Surface:
    """The "curve" or the "surface" in a file."""
    if kind == "curve":
        return load_curve(path, given)
    return read_surface(path, units=given.units, decimal=given.decimal)


def curve_parameter(doc: str) -> Parameter:
    return Parameter("curve", None, market="curve", parse=lambda v: _parse(v, Curve), doc=doc)


def surface_parameter(axis: Literal["strike", "maturity"], doc: str) -> Parameter:
    def parse(value: Any) -> Any:
        if (surface := _parse(value, Surface)).axis not in (None, axis):
            raise InputError(f"This problem needs a surface by {axis}, not by {surface.axis}.")
        return surface

    return Parameter("surface", None, market="surface", parse=parse, doc=doc)


def surfaces_parameter(doc: str) -> Parameter:
    """One surface by strike, or a list of them."""
    one = surface_parameter("strike", doc)

    def parse(value: Any) -> tuple[Surface, ...]:
        listed = split_files(value) if isinstance(value, str) else value
        if not (listed := listed if isinstance(listed, list | tuple) else [listed]):
            raise InputError("surfaces is empty. Give one surface, or one for each asset.")
        return tuple(map(one.read, listed))

    return dataclasses.replace(one, name="surfaces", many=True, parse=parse)


def split_files(text: str) -> list[str]:
    """The names in a list of files, which commas, semicolons or bars part, or else spaces."""
    # A name may hold spaces, so one counts only after an extension.
    listed = re.sub(r"(?i)(\.(?:csv|tsv|txt|xlsx|parquet))\s+", r"\1,", text.strip("[]"))
    parts = [text] if os.path.isfile(text) else re.split("[,;|]", listed)
    return [part.strip() for part in parts if part.strip()]


def _parse(value: Any, wanted: type) -> Any:
    kind = wanted.__name__.lower()
    if isinstance(value, str | os.PathLike):
        return read_market(kind, value, FileOptions())
    if not isinstance(value, wanted):
        raise InputError(f"{kind} must be a {wanted.__name__} or a file's name, not {value!r}.")
    return value


def with_files(problem: Problem, values: Mapping[str, Any], **options: Any) -> dict[str, Any]:
    """`values`, with market data read from the files that they or these `FileOptions` name."""
    given = FileOptions(**options)
    filled, names = dict(values), {p.market: p.name for p in problem.parameters if p.market}
    for kind, path in (("curve", given.curve), ("surface", given.surface)):
        if path and kind not in names:
            raise InputError(f"{problem.name} takes no {kind}. Leave it out.")
        if path and filled.setdefault(names[kind], path) is not path:  # type: ignore[index]
            raise InputError(f"The {kind} is given twice. Give it once.")
    if isinstance(path := filled.get(names.get("curve", "")), str | os.PathLike):
        filled[names["curve"]] = load_curve(path, given)
    elif given.date:
        raise InputError("--date picks a row of a curve file. Give --curve too.")
    elif given.curve_kind:
        raise InputError("--curve-kind says what a curve file holds. Give --curve too.")
    if isinstance(path := filled.get(names.get("surface", "")), str | os.PathLike):
        many = problem.parameter(names["surface"]).many
        paths = split_files(os.fspath(path)) if many else [path]
        surfaces = [read_market("surface", each, given) for each in paths]
        filled[names["surface"]] = surfaces if many else surfaces[0]
    return filled
