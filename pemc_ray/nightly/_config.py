"""The TOML file of a nightly job."""

import contextlib
import itertools
import operator
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any

import pydantic
from pydantic import Field

from pemc_ray.core import DEFAULT_RECIPE, InputError, unknown
from pemc_ray.problems import under

_PATHS = (
    "curve",
    "discount_curve",
    "surface",
    "quotes",
    "parameters",
    "book",
    "out",
    "scenarios",
    "recorded",
)
_OF_TRAINING = {"recipe", "train", "samples", "recorded", "ranges", "widths", "greeks"}


class _Section(pydantic.BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    pass


class Entry(_Section, frozen=True):
    """One `[[problems]]` table."""

    name: str
    #: For a term sheet. Its recipe is hedge.
    process: str | None = None
    recipe: str = DEFAULT_RECIPE
    #: The one to train for, of a problem that has several.
    output: str | None = None
    train: bool = True
    samples: int | None = None
    curve: str | None = None
    curve_kind: str | None = None
    discount_curve: str | None = None
    surface: str | None = None
    #: A parameter file, and quotes to calibrate to. With both, the file's values are held.
    parameters: str | None = None
    quotes: str | None = None
    quote_kind: str | None = None
    factors: int = 1
    #: A book to price on the night's market, and where its prices go. {date} is the night.
    book: str | None = None
    out: str | None = None
    greeks: bool | list[str] = False
    scenarios: str | None = None
    #: For each of the book's trades.
    tolerance: Annotated[float, Field(gt=0)] | None = None
    rel_tolerance: Annotated[float, Field(gt=0)] | None = None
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

    @property
    def prices(self) -> str | None:
        """Where the book's prices go, with {date} for the night."""
        return self.book and (self.out or f"{Path(self.book).with_suffix('')}-{{date}}.csv")


class Config(_Section, frozen=True):
    problems: Annotated[list[Entry], Field(min_length=1)]
    store: str | None = None
    #: Market data that is older than this is refused. By default it suits the source.
    max_age_days: Annotated[int, Field(ge=0)] | None = None
    #: So is a fit whose error is more than this many times the last one's.
    max_rmse_ratio: Annotated[float, Field(ge=1)] = 2.0
    seed: int | None = None
    workers: int | None = None
    address: str | None = None
    #: What tells this file from another of its name in the same store. By default, its full path.
    desk: str | None = None
    #: A second place for Prometheus's metrics, beside that in the store.
    metrics: str | None = None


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

    def anchored(entry: Entry) -> Entry:
        names = [*_PATHS] + ["name"] * (".py:" in entry.name)
        placed = {k: _placed(getattr(entry, k), path) for k in names}
        placed["name"] = under(placed.get("name") or entry.name, entry.process)
        return entry.model_copy(update=placed)

    shelves = [
        (under(entry.name, entry.process), entry.recipe, entry.output) for entry in config.problems
    ]
    if twice := [shelf for shelf in shelves if shelves.count(shelf) > 1]:
        raise InputError(f"{path} lists {twice[0][0]} ({twice[0][1]}) twice. Keep one.")
    if any(entry.output and entry.book for entry in config.problems):
        raise InputError(f"{path}: output is for training alone. Give the book a table of its own.")
    problems = list(map(anchored, config.problems))
    for one, other in itertools.combinations(problems, 2):
        _require_one_result(one, other, path)
    return _anchored(config.model_copy(update={"problems": problems}), path)


def what_can_be_read(path: str | os.PathLike[str]) -> Config:
    """Of a file that is refused, the keys that say where its report goes."""
    found: dict[str, Any] = {}
    for line in Path(path).read_text("utf-8-sig", "replace").partition("[[")[0].splitlines():
        with contextlib.suppress(ValueError):
            found |= tomllib.loads(line)
    kept = {k: v for k, v in found.items() if k in ("store", "desk", "metrics") and type(v) is str}
    return _anchored(Config.model_construct(problems=[]).model_copy(update=kept), path)


def _anchored(config: Config, path: str | os.PathLike[str]) -> Config:
    return config.model_copy(
        update={k: _placed(getattr(config, k), path) for k in ("store", "metrics")}
    )


def _placed(text: str | None, path: str | os.PathLike[str]) -> str | None:
    is_path = text and "://" not in text
    return str(Path(path).parent / Path(text or "").expanduser()) if is_path else text


def same_file(one: str | None, other: str | None) -> bool:
    return bool(one and other and os.path.realpath(one) == os.path.realpath(other))


def _require_one_result(one: Entry, other: Entry, path: str | os.PathLike[str]) -> None:
    """Two problems may write one file of prices, if each row then has one market."""
    if not same_file(one.prices, other.prices):
        return
    markets = (entry.model_dump(exclude=_OF_TRAINING) for entry in (one, other))
    if not same_file(one.book, other.book) or (one.name == other.name and operator.ne(*markets)):
        raise InputError(
            f"{path}: {one.name} and {other.name} would write different prices to {one.prices}. "
            "Give each its own out."
        )


def _explain(error: pydantic.ValidationError) -> str:
    # A mistyped key is the likely cause of a missing one.
    first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    if first["type"] == "extra_forbidden":
        if (key := first["loc"][-1]) in Config.model_fields:
            return f"{key} belongs at the top of the file, before any [[problems]]."
        if key in Entry.model_fields:
            return f"{key} belongs under a [[problems]]."
        section = Entry if len(first["loc"]) > 1 else Config
        return str(unknown("key", str(first["loc"][-1]), section.model_fields))
    return f"{'.'.join(map(str, first['loc']))}: {first['msg']}."
