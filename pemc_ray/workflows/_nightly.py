"""Nightly retraining: a challenger for each problem, promoted only if it beats the champion."""

import dataclasses
import datetime
import json
import logging
import os
import tomllib
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import pydantic
from pydantic import Field

from pemc_ray.core import (
    DEFAULT_RECIPE,
    InputError,
    ModelError,
    PemcError,
    Problem,
    Purpose,
    Ranges,
    Theta,
    derive_seed,
    locate,
    resolve_seed,
    training_ranges,
    unknown,
)
from pemc_ray.market import FileOptions, read_dates, with_files
from pemc_ray.problems import resolve
from pemc_ray.store import Folder, Model, Shelf, exclusive, open_store, require_match
from pemc_ray.training import can_start_from, duel, specify, train, unseen

_logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
# A range that follows the market has this share of the recipe's range on each side of it.
_WIDTH = 0.25


class _Section(pydantic.BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    pass


class Entry(_Section, frozen=True):
    """One `[[problems]]` table."""

    name: str
    recipe: str = DEFAULT_RECIPE
    samples: int | None = None
    curve: str | None = None
    curve_kind: str | None = None
    surface: str | None = None
    units: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    #: A folder of samples that estimates have recorded.
    recorded: str | None = None
    #: Parameters to hold fixed.
    set: dict[str, Any] = {}
    #: Ranges that stay where they are.
    ranges: dict[str, tuple[float, float]] = {}
    #: Half-widths of ranges to centre on the market.
    widths: dict[str, Annotated[float, Field(ge=0)]] = {}


class Config(_Section, frozen=True):
    """The TOML file of a nightly job."""

    problems: Annotated[list[Entry], Field(min_length=1)]
    store: str | None = None
    #: Market data that is older than this, on the night's date, is refused.
    max_age_days: Annotated[int, Field(ge=0)] = 4
    seed: int | None = None
    workers: int | None = None
    address: str | None = None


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


def read_config(path: str | os.PathLike[str]) -> Config:
    """Relative paths in the file are taken from its folder."""
    try:
        config = Config.model_validate(tomllib.loads(Path(path).read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except pydantic.ValidationError as error:
        raise InputError(f"{path}: {_explain(error)}") from None
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}.") from None

    def placed(text: str | None) -> str | None:
        is_path = text and "://" not in text
        return str(Path(path).parent / Path(text or "").expanduser()) if is_path else text

    def anchored(entry: Entry) -> Entry:
        names = ["curve", "surface", "recorded"] + ["name"] * (".py:" in entry.name)
        return entry.model_copy(update={name: placed(getattr(entry, name)) for name in names})

    shelves = [(entry.name, entry.recipe) for entry in config.problems]
    if twice := [shelf for shelf in shelves if shelves.count(shelf) > 1]:
        raise InputError(f"{path} lists {twice[0][0]} ({twice[0][1]}) twice. Keep one.")
    problems = list(map(anchored, config.problems))
    return config.model_copy(update={"store": placed(config.store), "problems": problems})


def _explain(error: pydantic.ValidationError) -> str:
    # A mistyped key is the likely cause of a missing one.
    first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    if first["type"] == "extra_forbidden":
        section = Entry if len(first["loc"]) > 1 else Config
        return str(unknown("key", str(first["loc"][-1]), section.model_fields))
    return f"{'.'.join(map(str, first['loc']))}: {first['msg']}."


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
            outcome = about | _retrain(config, entry, problem, shelf, night) | {"repeated": False}
            nights.write(f"{night}.json", json.dumps(outcome, indent=2).encode())
            return outcome
    except Exception as error:  # One problem's failure stops no other.
        message = str(error) if isinstance(error, PemcError) else repr(error)
        _logger.error("Error: %s (%s) failed: %s", entry.name, entry.recipe, message)
        bad_input = isinstance(error, InputError)
        return about | {"status": "failed", "error": message, "bad_input": bad_input}


def _retrain(
    config: Config, entry: Entry, problem: Problem, shelf: Shelf, night: datetime.date
) -> dict[str, Any]:
    market = _market(entry, problem, night, config.max_age_days)
    ranges = {**_centred(entry, problem, market), **entry.ranges}
    seed = derive_seed(resolve_seed(config.seed), f"{night} {problem.name} {entry.recipe}")
    spec = specify(problem, entry.recipe, entry.samples, ranges, entry.set, seed)
    before = shelf.current()
    champion = _usable(shelf.load(before), problem) if before else None
    challenger = train(
        problem,
        store=config.store,
        recipe=entry.recipe,
        samples=entry.samples,
        ranges=ranges,
        parameters=entry.set,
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
        fresh, _ = unseen(full, Purpose.COMPARE, config.workers, config.address)
        contest = duel(champion, challenger, fresh)
    # A promotion or rollback by hand in the meantime stands.
    promoted = (contest is None or contest.won) and shelf.current() == before
    if promoted:
        shelf.promote(challenger.version)
    given = {p.name: market[p.name] for p in problem.parameters if p.market and market[p.name]}
    read = {name: data if isinstance(data, tuple) else (data,) for name, data in given.items()}
    return {
        "status": "promoted" if promoted else "rejected",
        "champion": before,
        "challenger": challenger.version,
        "market": {name: "; ".join(map(str, data)) for name, data in read.items()},
        "warnings": [
            text for each in chain(*read.values()) for text in getattr(each, "warnings", ())
        ],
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


def _market(entry: Entry, problem: Problem, night: datetime.date, max_age: int) -> Theta:
    """θ on the latest market, as of the night."""
    files = entry.model_dump(include={field.name for field in dataclasses.fields(FileOptions)})
    theta = problem.theta(with_files(problem, entry.set, as_of=night, **files))
    for parameter in filter(lambda p: p.market and getattr(entry, p.market), problem.parameters):
        file = Path(getattr(entry, str(parameter.market)))
        # A file that holds no date is as old as its last change.
        dated = getattr(theta[parameter.name], "date", None)
        day = dated or datetime.date.fromtimestamp(file.stat().st_mtime)
        if (night - day).days > max_age:
            raise InputError(
                f"{file} is stale: its latest data is of {day}, {(night - day).days} days before "
                f"{night}. Refresh it, or raise max_age_days."
            )
    return theta


def _centred(entry: Entry, problem: Problem, market: Theta) -> Ranges:
    recipe = problem.recipe(entry.recipe)
    usual, position = training_ranges(problem, recipe), locate(recipe, market)
    followed = recipe.follows_market if entry.curve or entry.surface else ()
    widths = {name: _WIDTH * (usual[name][1] - usual[name][0]) for name in followed} | entry.widths
    ranges = {}
    for name, width in widths.items():
        if name not in position:
            raise unknown("width", name, position)
        low = position[name] - width
        # What is positive by nature, such as a volatility, stays so.
        positive = name in usual and usual[name][0] > 0
        ranges[name] = (max(low, position[name] / 4) if positive else low, position[name] + width)
    return ranges
