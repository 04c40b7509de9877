"""A calibration, and the parameter file that keeps it."""

import datetime
import json
import math
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pemc_ray.core import InputError, briefly, counted, describe, frame_of, unknown
from pemc_ray.market import Curve, Quoting, Surface
from pemc_ray.problems import built_in
from pemc_ray.workflows._output import PICTURES, output_path, writing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

#: Format 2 adds how the fit follows its quotes, and how each curve was quoted. A calibration that
#: has neither is written in format 1.
FORMAT_VERSION = 2
_MAX_BYTES = 64 * 2**20


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """A model fitted to quotes, as `calibrate` and `read_calibration` return it."""

    problem: str
    #: What was given, read from the quotes and fitted. `estimate` takes it as it is.
    parameters: dict[str, Any]
    #: The names of those that were fitted.
    fitted: tuple[str, ...]
    #: The root mean square error of the simulated model, in the quotes' volatility, as a decimal.
    rmse: float
    #: "normal" or "black".
    kind: str
    #: For each quote that was used: its terms, and its `market` and `model` volatility and `error`.
    rows: tuple[dict[str, float], ...]
    warnings: tuple[str, ...] = ()
    #: By fitted parameter: for each of `rows`, its rise for a unit rise in that quote.
    _responses: dict[str, Any] = field(default_factory=dict)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the parameter file, as JSON. Raises `InputError` if the path cannot be written."""
        with writing(output_path(path, None)) as draft:
            draft.write_text(as_text(self), encoding="utf-8")

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw market and model, as .png, .svg or .pdf. Raises as `write` does."""
        with writing(output_path(path, PICTURES)) as draft:
            figure_of(self).savefig(draft, dpi=110)

    def to_pandas(self) -> "pd.DataFrame":
        """`rows`, as a data frame."""
        return frame_of(self.rows)

    def __repr__(self) -> str:
        (scale, unit), found = unit_of(self), {k: self.parameters.get(k) for k in self.fitted}
        error = f"{scale * self.rmse:.2f} {unit} RMS on {counted(len(self.rows), 'quote')}"
        parts = self.problem, error, describe(found, digits=4)
        return briefly("Calibration", *parts, warnings=len(self.warnings))


def figure_of(fit: Calibration) -> "Figure":
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    scale, unit = unit_of(fit)
    smiles = len({(row.get("expiry"), row.get("tenor")) for row in fit.rows}) < len(fit.rows)
    across = "strike" if smiles or "tenor" not in fit.rows[0] else "tenor"
    lines: dict[str, list[dict[str, float]]] = {}
    for row in fit.rows:
        terms = [f"{row[k]:.3g}" for k in ("expiry", "tenor") if k in row and k != across]
        lines.setdefault(" × ".join(terms), []).append(row)
    figure = Figure((9, 7), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(lines)))
    for (label, rows), colour in zip(lines.items(), colours, strict=True):
        x = [row[across] for row in rows]
        for axes, name, style in (
            (upper, "market", "o"),
            (upper, "model", "-"),
            (lower, "error", ".-"),
        ):
            y = [scale * row[name] for row in rows]
            axes.plot(x, y, style, color=colour, ms=4, label=label * (name == "model"))
    title = f"{fit.problem}: market (dots) and model (lines), {scale * fit.rmse:.2f} {unit} RMS"
    upper.set(title=title, ylabel=f"volatility ({unit})")
    lower.set(xlabel=across, ylabel="model - market")
    if 1 < len(lines) <= 30:
        figure.legend(title="years", loc="outside right upper", frameon=False)
    return figure


def unit_of(calibration: Calibration) -> tuple[float, str]:
    """How its volatilities are shown."""
    return (1e4, "bp") if calibration.kind == "normal" else (100, "points")


def as_text(calibration: Calibration) -> str:
    record = {"format_version": FORMAT_VERSION, **vars(calibration)}
    # The longest parts go last.
    record["rows"], responses = record.pop("rows"), record.pop("_responses")
    curves = (value for value in calibration.parameters.values() if isinstance(value, Curve))
    if responses or any("_quoting" in encode(curve) for curve in curves):
        record["responses"] = responses
    else:
        record["format_version"] = 1
    text = json.dumps(record, indent=2, default=encode, ensure_ascii=False)
    # A list of numbers, or a row, reads best on one line.
    flat = re.compile(r"[\[{](\s+(\"\w+\": )?-?\d[\w.+-]*,?)+\s+[\]}]")
    return flat.sub(lambda match: re.sub(r"(?<!,)\n\s+|\n\s+(?= )", "", match[0]), text) + "\n"


def read_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a parameter file, which may have been edited by hand.

    Returns:
        The `Calibration` that was written.

    Raises:
        InputError: The file cannot be read, is no parameter file, or is of a later release.
    """
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(_MAX_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return from_bytes(content, str(path))


def from_bytes(content: bytes, place: str) -> Calibration:
    try:
        record = json.loads(content)
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"it has format {record['format_version']}, so upgrade pemc-ray")
        if record["problem"] not in built_in():
            raise unknown("problem", str(record["problem"]), built_in())
        if not math.isfinite(rmse := float(record["rmse"])):
            raise InputError("its rmse is not a number")
        return Calibration(
            problem=str(record["problem"]),
            parameters={name: decode(name, v) for name, v in record["parameters"].items()},
            fitted=tuple(record["fitted"]),
            rmse=rmse,
            kind=str(record["kind"]),
            rows=tuple(map(dict, record.get("rows", ()))),
            warnings=tuple(record.get("warnings", ())),
            _responses={k: decode(k, v) for k, v in record.get("responses", {}).items()},
        )
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(
            f"{place} is no parameter file that we can read: {cause}. `pemc calibrate` writes one."
        ) from None


def encode(value: Any) -> Any:
    """For `json.dumps`."""
    if isinstance(value, Curve | Surface):
        left_out = "warnings", "_quoting" * (vars(value).get("_quoting") == Quoting())
        return {name: part for name, part in vars(value).items() if name not in left_out}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def decode(name: str, value: Any) -> Any:
    if isinstance(value, list):
        return tuple(decode(name, item) for item in value)
    if name in ("date", "valuation_date") and value:
        return datetime.date.fromisoformat(value)
    if not isinstance(value, dict):
        return value
    if "discounts" in value:
        return Curve(**value | {"date": decode("date", value.get("date"))})
    return Surface(**value)
