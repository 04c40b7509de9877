"""The night's market: its files as of that night, its fit, and the ranges around it."""

import dataclasses
import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pemc_ray.core import InputError, Problem, Ranges, as_json, locate, training_ranges, unknown
from pemc_ray.market import FileOptions, flag_of, load_quotes, split_files
from pemc_ray.problems import Inputs, Source, gather
from pemc_ray.store import Folder
from pemc_ray.workflows._calibrate import calibrate
from pemc_ray.workflows._calibration import Calibration, as_text, from_bytes, unit_of
from pemc_ray.workflows._nightly_config import Config, Entry
from pemc_ray.workflows._sources import NamedFit, known_to, quoted, read_inputs

# A range that follows the market has this share of the recipe's range on each side of it.
_WIDTH = 0.25
# A daily source may be a long weekend old. The Federal Reserve adds a week of curves at a time,
# some days after that week ends.
_AGE_DAYS, _WEEKLY_AGE_DAYS, _WEEKLY = 4, 14, "Federal Reserve"
# In the units that a fit is shown in, an error of this size is never far worse.
_HARMLESS = {"bp": 1.0, "points": 0.25}


@dataclass(frozen=True)
class Market:
    #: Parameter values: the entry's own, its files', and those of any fit.
    values: Inputs
    fit: NamedFit | None
    files: FileOptions

    def sources(self, problem: Problem) -> list[Source]:
        """For the trades of any problem under the same model."""
        own = (source for source in self.values.sources if source.kind != "fit")
        found = [Source(source.name, known_to(problem, source.values)) for source in own]
        return found + ([self.fit.source(problem)] if self.fit else [])

    def fixed(self, entry: Entry, problem: Problem) -> dict[str, Any]:
        """What training holds: the entry's own values, and those of a fit that have no range."""
        recipe = problem.recipe(entry.recipe).newest
        ranged = {*training_ranges(problem, recipe), *entry.ranges, *entry.widths}
        found = {k: self.values[k] for k in self._fitted if k in self.values}
        held = {k: v for k, v in found.items() if not (k in ranged and isinstance(v, float))}
        # A surface by strike belongs with its spot, and a fit with its scheme.
        beside = ["scheme"] * bool(found) + ["spot"] * ("surface" in held)
        return held | {k: self.values[k] for k in beside if k in self.values} | entry.set

    def ranges(self, entry: Entry, problem: Problem) -> Ranges:
        """Centred on the market, and on the fit."""
        recipe = problem.recipe(entry.recipe).newest
        usual, position = training_ranges(problem, recipe), locate(recipe, self._trade(problem))
        followed = [*recipe.follows_market] * bool(entry.curve or entry.surface or self.fit)
        followed += self._fitted
        free = (usual.keys() & position.keys()) - self.fixed(entry, problem).keys()
        widths = {k: _WIDTH * (usual[k][1] - usual[k][0]) for k in followed if k in free}
        ranges = {}
        for name, width in (widths | entry.widths).items():
            if name not in position:
                raise unknown("width", name, position)
            low, high = position[name] - width, position[name] + width
            # What is positive by nature, such as a volatility, stays so.
            low = max(low, position[name] / 4) if name in usual and usual[name][0] > 0 else low
            ranges[name] = _within_limits(problem, name, low, high)
        return ranges | entry.ranges

    def about(self) -> dict[str, Any]:
        """For the report."""
        read, fit = self.values.markets, self.fit and self.fit.calibration
        warnings = [text for data in read.values() for each in data for text in each.warnings]
        found = {
            "market": {name: "; ".join(map(str, data)) for name, data in read.items()},
            "warnings": [*warnings, *(fit.warnings if fit else ()), *self.values.warnings],
        }
        if not fit:
            return found
        about = {"rmse": fit.rmse, "kind": fit.kind, "quotes": len(fit.rows), "fitted": fit.fitted}
        return found | {"fit": about | {"parameters": as_json(fit.parameters)}}

    @property
    def _fitted(self) -> tuple[str, ...]:
        return self.fit.calibration.fitted if self.fit else ()

    def _trade(self, problem: Problem) -> Mapping[str, Any]:
        """θ of the default trade, or of a short one where the curve ends sooner."""
        try:
            return self.values.theta
        except InputError:
            curves = filter(None, map(self.values.get, ("curve", "discount_curve")))
            if not (end := min((curve.times[-1] for curve in curves), default=0.0)):
                raise
            short = {"expiry": end / 4, "tenor": end / 2, "maturity": end}
            known = {p.name: short[p.name] for p in problem.parameters if p.name in short}
            return problem.theta({**known, **self.values})


def _within_limits(problem: Problem, name: str, low: float, high: float) -> tuple[float, float]:
    for p in (p for p in problem.parameters if p.name == name):
        low = low if p.at_least is None else max(low, p.at_least)
        high = high if p.at_most is None else min(high, p.at_most)
    return low, high


def market_of(
    config: Config, entry: Entry, problem: Problem, night: datetime.date, fits: Folder
) -> Market:
    """Raises `InputError` for stale data, or a fit that is far worse than the last in `fits`."""
    names = {field.name for field in dataclasses.fields(FileOptions)}
    files, quotes = FileOptions(as_of=night, **entry.model_dump(include=names)), None
    fit = NamedFit.of(entry.parameters) if entry.parameters else None
    if entry.quotes:
        quotes = load_quotes(entry.quotes, files, entry.quote_kind)
        _require_fresh(config, entry.quotes, quotes, night)
    inputs = read_inputs(problem, entry.set, files, fit, quoted(quotes) if quotes else ())
    _require_all_fresh(config, entry, inputs, night)
    if quotes:
        fit = NamedFit("the night's fit", calibrate(problem, quotes, inputs, factors=entry.factors))
        for earlier in list(_before(fits, night))[-1:]:
            _require_no_worse(config, fit.calibration, earlier, fits)
        fits.write(f"{night}.json", as_text(fit.calibration).encode())
        inputs = gather(problem, inputs.sources[0], fit.source(problem))
    return Market(inputs, fit, files)


def _before(fits: Folder, night: datetime.date) -> Iterator[str]:
    return (name for name in sorted(fits.names()) if name.endswith(".json") and name < str(night))


def _require_no_worse(config: Config, fit: Calibration, name: str, fits: Folder) -> None:
    last, (scale, unit) = from_bytes(fits.read(name) or b"", f"{fits}/{name}"), unit_of(fit)
    now, then = scale * fit.rmse, scale * last.rmse
    if last.kind == fit.kind and now > max(config.max_rmse_ratio * then, _HARMLESS[unit]):
        raise InputError(
            f"The fit is refused: its error, {now:.2f} {unit}, is far worse than the {then:.2f} of "
            f"{Path(name).stem}. Check the quotes, or raise max_rmse_ratio to accept it."
        )


def _require_all_fresh(config: Config, entry: Entry, inputs: Inputs, night: datetime.date) -> None:
    """A parameter file may be old, so long as it gives neither a curve nor the day."""
    for name, origin in inputs.origins.items():
        parameter = inputs.problem.parameter(name)
        if origin.kind == "fit" and (parameter.market == "curve" or name == "valuation_date"):
            _require_fresh(config, str(entry.parameters), inputs[name], night, origin.day)
        elif origin.kind != "fit" and parameter.market:
            files = entry.set.get(name) or getattr(entry, flag_of(parameter))
            _require_fresh(config, files, inputs[name], night)


def _require_fresh(
    config: Config,
    files: str | list[str],
    data: Any,
    night: datetime.date,
    otherwise: datetime.date | None = None,
) -> None:
    """Data with no date is of the day `otherwise`, or else as old as its files' last change."""
    if (day := getattr(data, "date", None) or otherwise) and day > night:
        raise InputError(f"{files} is of {day}, which is after the night of {night}. Give another.")
    paths = map(Path, split_files(files) if isinstance(files, str) else files)
    day = day or datetime.date.fromtimestamp(min(path.stat().st_mtime for path in paths))
    weekly = getattr(getattr(data, "curve", None) or data, "source", "").startswith(_WEEKLY)
    usual = _WEEKLY_AGE_DAYS if weekly else _AGE_DAYS
    if (night - day).days > (usual if config.max_age_days is None else config.max_age_days):
        raise InputError(
            f"{files} is stale: its latest data is of {day}, {(night - day).days} days before "
            f"{night}. Refresh it, or raise max_age_days."
        )
