"""The nightly job. For each problem it calibrates, trains a challenger, promotes that only if it
beats the champion, and prices a book.
"""

import contextlib
import dataclasses
import datetime
import json
import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pemc_ray.core import (
    InputError,
    ModelError,
    Problem,
    Purpose,
    derive_seed,
    message_of,
    resolve_seed,
)
from pemc_ray.market import read_dates
from pemc_ray.problems import FunctionProblem, resolve
from pemc_ray.store import Folder, Model, Shelf, exclusive, open_store, require_match
from pemc_ray.training import can_start_from, duel, specify, train, unseen
from pemc_ray.workflows._nightly_book import Cover, price_nights_book
from pemc_ray.workflows._nightly_config import Config, Entry, read_config, same_file
from pemc_ray.workflows._nightly_market import Market, market_of

_logger = logging.getLogger(__name__)

FORMAT_VERSION = 1


@dataclasses.dataclass(eq=False)
class _Part:
    """One problem's night, as far as it has come."""

    entry: Entry
    problem: Problem | None = None
    #: It is set once the problem's lock is held.
    shelf: Shelf | None = None
    market: Market | None = None
    outcome: dict[str, Any] = dataclasses.field(default_factory=dict)

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """One problem's failure stops no other."""
        try:
            yield
        except Exception as error:
            name, recipe, message = self.entry.name, self.entry.recipe, message_of(error)
            _logger.error("Error: %s (%s) failed: %s", name, recipe, message)
            self.outcome = {"problem": name, "recipe": recipe, "status": "failed"}
            self.outcome |= {"error": message, "bad_input": isinstance(error, InputError)}


def run_nightly(
    path: str | os.PathLike[str], date: str | None = None, **overrides: Any
) -> tuple[dict[str, Any], str]:
    """The report, and where in the store it was written. `overrides` replace keys of the file."""
    given = {key: value for key, value in overrides.items() if value is not None}
    config = read_config(path).model_copy(update=given)
    night = read_dates([date])[0] if date else datetime.date.today()
    store = open_store(config.store)
    store.require_writable()
    parts = [_Part(entry) for entry in config.problems]
    for part in parts:
        if not part.outcome:
            sharing = (p for p in parts if p is part or same_file(p.entry.book, part.entry.book))
            _run_together(config, list(sharing), store, night)
    outcomes = [part.outcome for part in parts]
    report = {"format_version": FORMAT_VERSION, "date": str(night), "problems": outcomes}
    name = f"{night}-{Path(path).stem}.json"
    (store / "reports").write(name, json.dumps(report, indent=2).encode())
    return report, f"{store}/reports/{name}"


def _run_together(
    config: Config, parts: Sequence[_Part], store: Folder, night: datetime.date
) -> None:
    """The problems that name one book are all trained before it is priced."""
    with contextlib.ExitStack() as locks:
        for part in parts:
            with part.guarded():
                _begin(part, store, night, locks)
        if all(part.outcome for part in parts):
            return
        # A problem that has finished still lends its market to the book.
        for part in parts:
            with part.guarded():
                _advance(config, part, night)
        done = [part for part in parts if part.outcome["status"] != "failed"]
        if all(part.outcome["repeated"] for part in done):
            return
        books: dict[str, dict[str, Any]] = {}
        for part in done:
            with part.guarded():
                _finish(config, part, parts, night, books)


def _begin(part: _Part, store: Folder, night: datetime.date, locks: contextlib.ExitStack) -> None:
    """Lock the problem, and find its outcome if it has finished this night."""
    part.problem = resolve(part.entry.name)
    part.problem.recipe(part.entry.recipe)
    shelf = Shelf(store, part.problem.name, part.entry.recipe)
    locks.enter_context(exclusive(shelf.folder / "locks"))
    part.shelf = shelf
    if done := (shelf.folder / "nights").read(f"{night}.json"):
        part.outcome = {**json.loads(done), "repeated": True}


def _advance(config: Config, part: _Part, night: datetime.date) -> None:
    """Find the problem's market, and train on it unless that has been done."""
    entry, problem, shelf = part.entry, part.problem, part.shelf
    if not (problem and shelf):
        return
    part.market = market_of(config, entry, problem, night, shelf.folder / "fits")
    for warning in part.market.values.warnings:
        _logger.warning("Warning: %s", warning)
    if not part.outcome:
        trained = _retrain(config, entry, problem, shelf, night, part.market)
        part.outcome = {"problem": entry.name, "recipe": entry.recipe, **trained, "repeated": False}


def _finish(
    config: Config,
    part: _Part,
    parts: Sequence[_Part],
    night: datetime.date,
    books: dict[str, dict[str, Any]],
) -> None:
    """Price its book, unless that is among the `books` that are written, and keep its outcome."""
    if part.entry.prices:
        if (out := os.path.realpath(part.entry.prices)) not in books:
            books[out] = _book(config, part, parts, night)
        part.outcome["book"] = books[out]
    assert part.shelf
    record = json.dumps(part.outcome, indent=2).encode()
    (part.shelf.folder / "nights").write(f"{night}.json", record)


def _book(
    config: Config, own: _Part, parts: Sequence[_Part], night: datetime.date
) -> dict[str, Any]:
    """With every Greek that is asked for in the same file of prices."""
    writers = [part for part in parts if same_file(part.entry.prices, own.entry.prices)]
    covers = [
        Cover(part.entry, part.problem, part.market or part.outcome["error"])
        for part in dict.fromkeys([own, *writers, *parts])
        if part.problem
    ]
    asked = [part.entry.greeks for part in writers]
    names = list(dict.fromkeys(name for each in asked if isinstance(each, list) for name in each))
    return price_nights_book(config, covers, night, True in asked or names or False)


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


def _usable(champion: Model, problem: Problem) -> Model | None:
    """A champion for features that the problem no longer has cannot defend its place."""
    try:
        require_match(champion, problem)
    except ModelError:
        return None
    return champion
