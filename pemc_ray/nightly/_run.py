"""A night, stage by stage. Prices come before training, and a report follows every stage."""

import contextlib
import dataclasses
import datetime
import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pemc_ray.cluster import got_sigterm
from pemc_ray.core import InputError, PemcError, Problem, message_of, recipe_name, select_output
from pemc_ray.market import read_dates
from pemc_ray.nightly._checks import Checks
from pemc_ray.nightly._config import Entry, read_config, same_file, what_can_be_read
from pemc_ray.nightly._desk import Desk
from pemc_ray.nightly._market import Market, market_of
from pemc_ray.nightly._prices import Cover, Priced, change_of, price_nights_book
from pemc_ray.nightly._report import Report
from pemc_ray.nightly._retrain import retrain
from pemc_ray.problems import resolve
from pemc_ray.store import Shelf, exclusive

_logger = logging.getLogger(__name__)


@dataclasses.dataclass(eq=False)
class _Part:
    """One problem's night, as far as it has come."""

    entry: Entry
    checks: Checks
    problem: Problem | None = None
    market: Market | None = None
    priced: Priced | None = None
    outcome: dict[str, Any] = dataclasses.field(default_factory=lambda: {"status": "unfinished"})

    @contextlib.contextmanager
    def guarded(self, stage: str) -> Iterator[None]:
        """One problem's failure stops no other."""
        try:
            yield
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and got_sigterm():
                raise
            name, recipe, message = self.entry.name, self.entry.recipe, message_of(error)
            _logger.error("Error: %s (%s) failed: %s", name, recipe, message)
            self.outcome |= {"status": "failed", "stage": stage, "error": message}
            self.outcome["bad_input"] = isinstance(error, InputError)

    def about(self) -> dict[str, Any]:
        """For the report."""
        ages = {file: (self.checks.night - day).days for file, day in self.checks.days.items()}
        found: dict[str, Any] = {"problem": self.entry.name, "recipe": self.entry.recipe}
        found["problem"] += f".{self.entry.output}" * bool(self.entry.output)
        found["repeated"] = False
        found |= self.market.about() if self.market else {}
        found["warnings"] = [*found.get("warnings", ()), *self.checks.remarks]
        return {**found, **self.outcome, "age_days": ages, "accepted": self.checks.accepted}


def run_nightly(
    path: str | os.PathLike[str], date: str | None = None, *, accept: bool = False, **overrides: Any
) -> tuple[dict[str, Any], str]:
    """The report, and where its page was written. `overrides` replace keys of the file."""
    night = read_dates([date])[0] if date else datetime.date.today()
    given = {key: value for key, value in overrides.items() if value is not None}
    try:
        config = read_config(path).model_copy(update=given)
    except InputError as error:
        if Path(path).is_file():  # Whoever waits for the report must still hear of it.
            with contextlib.suppress(PemcError):
                config = what_can_be_read(path).model_copy(update=given)
                report = Report(config, Desk.of(config, Path(path)), night)
                report.write([], error=str(error))
                _logger.info("Wrote %s.", report.page)
        raise
    desk = Desk.of(config, Path(path))
    with exclusive(desk.folder / "locks"):
        report = Report(config, desk, night)
        parts = [_Part(entry, Checks(config, desk, night, accept)) for entry in config.problems]

        def write(**more: Any) -> dict[str, Any]:
            seen = {name: each for part in parts for name, each in part.checks.seen.items()}
            fits = [part.market.fit for part in parts if part.market and part.market.fit]
            return report.write([part.about() for part in parts], seen, fits, **more)

        try:
            for _ in _stages(parts):
                with contextlib.suppress(Exception):  # Prices go on, and the last one will say.
                    write(finished=False)
        except BaseException as error:
            write(error=f"The night was cut short by {message_of(error).rstrip(': ')}.")
            raise
        return write(), report.page


def _stages(parts: Sequence[_Part]) -> Iterator[None]:
    """It pauses before each long stage, so that a kill there leaves a report of the work so far."""
    yield
    for part in parts:
        with part.guarded("market"):
            _find_market(part)
    books = _by_output(parts)
    for writers in books:
        _price(writers, parts)
    if books:
        yield
    for writers in books:
        _explain(writers)
    for part in (part for part in parts if part.market):
        if part.entry.train:
            yield
        with part.guarded("training"):
            _train(part)


def _find_market(part: _Part) -> None:
    part.problem = problem = select_output(resolve(part.entry.name), part.entry.output)
    part.entry = part.entry.model_copy(update={"recipe": recipe_name(problem, part.entry.recipe)})
    problem.recipe(part.entry.recipe)
    shelf = Shelf(part.checks.desk.store, problem.name, part.entry.recipe)
    part.market = market_of(part.entry, problem, part.checks, shelf.folder / "fits")
    for warning in part.market.values.warnings:
        _logger.warning("Warning: %s", warning)


def _by_output(parts: Sequence[_Part]) -> list[list[_Part]]:
    """The problems that write each file of prices, with those that have a market first."""
    groups = ([p for p in parts if same_file(p.entry.prices, own.entry.prices)] for own in parts)
    distinct = dict.fromkeys(map(tuple, filter(None, groups)))
    return [sorted(group, key=lambda part: not part.market) for group in distinct]


def _price(writers: Sequence[_Part], parts: Sequence[_Part]) -> None:
    """With every Greek that they ask for. Any problem that names the book lends it its market."""
    first, checks = writers[0], writers[0].checks
    label = min((f"{p.problem.name}.{p.entry.recipe}" for p in writers if p.problem), default="")
    if not first.market:
        if label and checks.desk.records("books", label).of(checks.night):
            checks.remarks.append("The prices that an earlier run made for this night still stand.")
        return
    sharing = (part for part in parts if same_file(part.entry.book, first.entry.book))
    covers = [
        Cover(part.entry, part.problem, part.market or part.outcome["error"])
        for part in dict.fromkeys([*writers, *sharing])
        if part.problem
    ]
    asked = [part.entry.greeks for part in writers]
    names = list(dict.fromkeys(name for each in asked if isinstance(each, list) for name in each))
    summary: dict[str, Any] = {"book": first.entry.book}
    try:
        priced = price_nights_book(covers, label, True in asked or names or False, checks)
        summary |= priced.about | priced.record["summary"]
    except Exception as error:
        priced, summary["error"] = None, message_of(error)
        _logger.error("Error: %s was not priced: %s", first.entry.book, summary["error"])
    for error_line in summary.get("errors", ()):
        _logger.error("Error: %s", error_line)
    for part in writers:
        part.priced, part.outcome["book"] = priced, summary


def _explain(writers: Sequence[_Part]) -> None:
    if priced := writers[0].priced:
        summary = writers[0].outcome["book"]
        try:
            summary["change"] = change_of(priced, writers[0].checks)
        except Exception as error:
            summary["unexplained"] = message_of(error)
            _logger.warning("Warning: the change was not explained: %s", summary["unexplained"])


def _train(part: _Part) -> None:
    assert part.problem
    assert part.market
    checks, entry = part.checks, part.entry
    outcome = {"status": "skipped", "repeated": bool(entry.book)}
    if entry.train:
        what = checks.config, entry, part.problem, part.market, part.priced
        outcome = retrain(*what, checks.desk, checks.night)
    same_book = not entry.book or bool(part.priced and part.priced.about["repeated"])
    part.outcome |= outcome | {"repeated": outcome["repeated"] and same_book}
    _logger.info("%s (%s): training: %s.", entry.name, entry.recipe, outcome["status"])
