"""The nightly job. For each problem it calibrates, trains a challenger, promotes that only if it
beats the champion, and prices a book.
"""

import dataclasses
import datetime
import json
import logging
import os
from pathlib import Path
from typing import Any

from pemc_ray.core import (
    InputError,
    ModelError,
    PemcError,
    Problem,
    Purpose,
    as_json,
    derive_seed,
    resolve_seed,
)
from pemc_ray.market import MARKET_FILES, read_dates
from pemc_ray.problems import FunctionProblem, resolve
from pemc_ray.store import Folder, Model, Shelf, exclusive, open_store, require_match
from pemc_ray.training import can_start_from, duel, specify, train, unseen
from pemc_ray.workflows._book import price_book
from pemc_ray.workflows._nightly_config import Config, Entry, read_config
from pemc_ray.workflows._nightly_market import Market, market_of

_logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_ERRORS_KEPT = 10


def run_nightly(
    path: str | os.PathLike[str], date: str | None = None, **overrides: Any
) -> tuple[dict[str, Any], str]:
    """The report, and where in the store it was written. `overrides` replace keys of the file."""
    given = {key: value for key, value in overrides.items() if value is not None}
    config = read_config(path).model_copy(update=given)
    night = read_dates([date])[0] if date else datetime.date.today()
    store = open_store(config.store)
    store.require_writable()
    outcomes = [_attempt(config, entry, store, night) for entry in config.problems]
    report = {"format_version": FORMAT_VERSION, "date": str(night), "problems": outcomes}
    name = f"{night}-{Path(path).stem}.json"
    (store / "reports").write(name, json.dumps(report, indent=2).encode())
    return report, f"{store}/reports/{name}"


def _attempt(config: Config, entry: Entry, store: Folder, night: datetime.date) -> dict[str, Any]:
    about = {"problem": entry.name, "recipe": entry.recipe}
    try:
        problem = resolve(entry.name)
        problem.recipe(entry.recipe)
        shelf = Shelf(store, problem.name, entry.recipe)
        nights = shelf.folder / "nights"
        with exclusive(shelf.folder / "locks"):
            if done := nights.read(f"{night}.json"):
                return {**json.loads(done), "repeated": True}
            market = market_of(config, entry, problem, night, shelf.folder / "fits")
            outcome = about | _retrain(config, entry, problem, shelf, night, market)
            outcome |= _fit(market) | _book(config, entry, night, market) | {"repeated": False}
            nights.write(f"{night}.json", json.dumps(outcome, indent=2).encode())
            return outcome
    except Exception as error:  # One problem's failure stops no other.
        message = str(error) if isinstance(error, PemcError) else repr(error)
        _logger.error("Error: %s (%s) failed: %s", entry.name, entry.recipe, message)
        bad_input = isinstance(error, InputError)
        return about | {"status": "failed", "error": message, "bad_input": bad_input}


def _retrain(
    config: Config,
    entry: Entry,
    problem: Problem,
    shelf: Shelf,
    night: datetime.date,
    market: Market,
) -> dict[str, Any]:
    ranges, fixed = market.ranges(entry, problem), market.fixed(entry, problem)
    seed = derive_seed(resolve_seed(config.seed), f"{night} {problem.name} {entry.recipe}")
    spec = specify(problem, entry.recipe, entry.samples, ranges, fixed, seed)
    before = shelf.current()
    champion = _usable(shelf.load(before), problem) if before else None
    if champion and isinstance(problem, FunctionProblem) and not can_start_from(champion, spec):
        champion = None  # It reads other sources, so it cannot be tried on the same data.
    challenger = train(
        problem,
        store=config.store,
        recipe=entry.recipe,
        samples=entry.samples,
        ranges=ranges,
        parameters=fixed,
        seed=seed,
        workers=config.workers,
        address=config.address,
        warm_start=champion if champion and can_start_from(champion, spec) else None,
        recorded=entry.recorded,
        promote=False,
    )
    contest = None
    if champion:
        # The contest has its full size, however small the challenger's training was.
        full = dataclasses.replace(spec, samples=max(spec.samples, spec.recipe.samples))
        definitions = [model.manifest.features.definition for model in (challenger, champion)]
        versions = (
            dataclasses.replace(full, definition=each) for each in dict.fromkeys(definitions)
        )
        fresh = (unseen(each, Purpose.COMPARE, config.workers, config.address) for each in versions)
        contest = duel(champion, challenger, *(block for block, _ in fresh))
    # A promotion or rollback by hand in the meantime stands.
    promoted = (contest is None or contest.won) and shelf.current() == before
    if promoted:
        shelf.promote(challenger.version)
    return {
        "status": "promoted" if promoted else "rejected",
        "champion": before,
        "challenger": challenger.version,
        **market.about(),
        "ranges": {name: list(bounds) for name, bounds in spec.ranges.items()},
        "metrics": challenger.manifest.metrics.model_dump(),
        "comparison": contest and dataclasses.asdict(contest),
    }


def _fit(market: Market) -> dict[str, Any]:
    if not (fit := market.fit):
        return {}
    about = {"rmse": fit.rmse, "kind": fit.kind, "quotes": len(fit.rows), "fitted": [*fit.fitted]}
    return {"fit": about | {"parameters": as_json(fit.parameters)}}


def _book(config: Config, entry: Entry, night: datetime.date, market: Market) -> dict[str, Any]:
    """A book that fails is reported, and does not undo the night's training."""
    if not entry.book:
        return {}
    source = Path(entry.book)
    out = (entry.out or f"{source.with_suffix('')}-{{date}}.csv").replace("{date}", str(night))
    files = entry.model_dump(include={"curve_kind", "units", "date_order", "decimal"})
    day = getattr(market.values.get("curve"), "date", None)
    # A fit carries its market with it. Otherwise the book reads the files, as of the night's curve.
    if not market.fit:
        files |= entry.model_dump(include={*MARKET_FILES})
        files["date"] = day
    fit = market.fit and dataclasses.replace(market.fit, parameters=dict(market.values))
    try:
        book = price_book(
            source,
            out,
            greeks=entry.greeks,
            parameters=fit,
            valuation_date=market.values.get("valuation_date") or day or night,
            **config.model_dump(include={"store", "seed", "workers", "address"}),
            **files,
        )
    except PemcError as error:
        _logger.error("Error: %s was not priced: %s", source, error)
        return {"book": {"error": str(error)}}
    totals = {name: value for name, value in vars(book).items() if name != "rows"}
    errors = [f"{row['id']}: {row['error']}" for row in book.rows if row["error"]][:_ERRORS_KEPT]
    return {
        "book": {"out": out, "trades": len(book.rows), **totals}
        | ({"errors": errors} if errors else {})
    }


def _usable(champion: Model, problem: Problem) -> Model | None:
    """A champion for features that the problem no longer has cannot defend its place."""
    try:
        require_match(champion, problem)
    except ModelError:
        return None
    return champion
