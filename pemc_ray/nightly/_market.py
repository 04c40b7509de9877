"""The night's market: its files as of that night, its fit, and the ranges around it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pemc_ray.core import InputError, Problem, Ranges, as_json, locate, training_ranges, unknown
from pemc_ray.market import Quotes
from pemc_ray.nightly._checks import Checks
from pemc_ray.nightly._config import Entry
from pemc_ray.problems import Inputs, Source, gather
from pemc_ray.readers import FileOptions, flag_of, load_quotes
from pemc_ray.store import Folder
from pemc_ray.workflows import NamedFit, as_text, calibrate, digest, known_to, quoted, read_inputs

# A range that follows the market has this share of the recipe's range on each side of it.
_WIDTH = 0.25


@dataclass(frozen=True)
class Market:
    #: Parameter values: the entry's own, its files', and those of any fit.
    values: Inputs
    fit: NamedFit | None
    files: FileOptions
    #: A digest of the quotes, if the fit is the night's own.
    quotes: str = ""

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


def market_of(entry: Entry, problem: Problem, checks: Checks, fits: Folder) -> Market:
    """Raises `InputError` if it fails the `checks`. A new fit is also written to `fits`."""
    names = {field.name for field in dataclasses.fields(FileOptions)}
    files, quotes = FileOptions(as_of=checks.night, **entry.model_dump(include=names)), None
    fit = NamedFit.of(entry.parameters) if entry.parameters else None
    if entry.quotes:
        quotes = load_quotes(entry.quotes, files, entry.quote_kind)
        checks.fresh(entry.quotes, quotes)
    inputs = read_inputs(problem, entry.set, files, fit, quoted(quotes) if quotes else ())
    _check_files(entry, inputs, files, checks)
    if not quotes:
        return Market(inputs, fit, files)
    fit = _calibrated(entry, problem, quotes, inputs, files, checks)
    # Other desks write to the shelf too.
    for folder in (fits, checks.desk.folder / "fits" / f"{problem.name}.{entry.recipe}"):
        folder.write(f"{checks.night}.json", as_text(fit.calibration).encode())
    given, day = inputs.sources[0], getattr(inputs.get("curve"), "date", None)
    # Quotes that come late must not hold time back.
    later = {"valuation_date": day} if day and quotes.date and day > quotes.date else {}
    inputs = gather(problem, given, Source("the curve", later), fit.source(problem))
    return Market(inputs, fit, files, digest(quotes.rows) if quotes.rows else "")


def _calibrated(
    entry: Entry, problem: Problem, quotes: Quotes, held: Inputs, files: FileOptions, checks: Checks
) -> NamedFit:
    file = str(entry.quotes)
    if quotes.curves:
        checks.curve(
            file, dataclasses.replace(files, curve_kind=entry.quote_kind or files.curve_kind)
        )
    elif quotes.kind != "price":
        try:
            checks.quotes(file, quotes)
        except InputError as doubt:
            try:  # What the doubted quotes do to the fit helps to judge them.
                checks.fit(calibrate(problem, quotes, held, factors=entry.factors), entry.name)
            except InputError as worse:
                raise InputError(f"{doubt} {worse}") from None
            raise
    fit = calibrate(problem, quotes, held, factors=entry.factors)
    if quotes.kind == "price":
        checks.quotes(file, quotes, fit)
    checks.fit(fit, entry.name)
    return NamedFit("the night's fit", fit)


def _check_files(entry: Entry, inputs: Inputs, options: FileOptions, checks: Checks) -> None:
    """A parameter file may be old, so long as it gives neither a curve nor the day."""
    for name, origin in inputs.origins.items():
        parameter = inputs.problem.parameter(name)
        if origin.kind == "fit" and (parameter.market == "curve" or name == "valuation_date"):
            checks.fresh(str(entry.parameters), inputs[name], origin.day)
        elif origin.kind != "fit" and parameter.market:
            files = entry.set.get(name) or getattr(entry, flag_of(parameter))
            checks.fresh(files, inputs[name])
            if parameter.market == "curve" and isinstance(files, str):
                checks.curve(files, options)
