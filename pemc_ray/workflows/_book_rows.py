"""Pricing one trade of a book, as a row of its output."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from pemc_ray.core import (
    InputError,
    PastDateError,
    Problem,
    RoundingError,
    WithOutputs,
    derive_seed,
    describe,
    message_of,
)
from pemc_ray.evaluation import (
    Interval,
    Job,
    Options,
    Result,
    engine_for,
    greeks_of,
    make_job,
    solve,
    with_inputs,
)
from pemc_ray.problems import Inputs, gather, has_our_paths, is_built_in, model_of, resolve
from pemc_ray.workflows._book_file import BookFile, BookMarket, MarketFile, Trade
from pemc_ray.workflows._greeks import choose, family
from pemc_ray.workflows._scenarios import Scenarios, changes_under

T = TypeVar("T")

NUMBERS = ("value", "std_error", "ci_low", "ci_high")
#: The output's first columns, and those that follow any Greeks.
FIRST: dict[str, type] = {"id": str, **dict.fromkeys(NUMBERS, float)}
FIRST |= {"method": str, "model_version": str, "seed": int, "warnings": str, "error": str}
LAST: dict[str, type] = dict.fromkeys(("terms", "valuation_date", "status", "market"), str)
#: These follow them, in a book that has a trade with a right of exercise.
BOUNDS = ("lower", "upper")
#: This and a scenario's name head its columns.
CHANGE = "change_"
#: A row has these keys too, which are no columns: how its price was made, and what its risk is of.
HIDDEN = ("run", "risk")
_RUN = ("method", "recipe", "paths", "draws", "coefficient", "seed")

# A trade worth less than this share of its notional is priced as if it were worth that.
_NEAR_WORTHLESS = 1e-3


@dataclass(frozen=True, eq=False)
class Pricer:
    """Goes to each actor once, with every model and market file of the book."""

    #: A built-in goes by its name, since an actor would not know a copy for one.
    problems: Mapping[str, Problem | str]
    #: Each problem with its model, or why that cannot be had.
    jobs: Mapping[str, Job | str]
    markets: Mapping[MarketFile, Any]
    shared: Mapping[str, BookMarket]
    options: Options
    greeks: Sequence[str] | bool
    scenarios: Scenarios

    @staticmethod
    def of(
        book: BookFile,
        options: Options,
        greeks: Sequence[str] | bool = False,
        scenarios: Scenarios | None = None,
    ) -> "Pricer":
        jobs = {name: _job(problem, options) for name, problem in book.problems.items()}
        alone = replace(options, store=None, workers=0, address=None)
        problems = {key: p.name if is_built_in(p) else p for key, p in book.problems.items()}
        return Pricer(problems, jobs, book.markets, book.shared, alone, greeks, scenarios or {})

    @property
    def seconds(self) -> float:
        """A guess at a trade's time."""
        guesses = (engine_for(resolve(problem)).SECONDS for problem in self.problems.values())
        has_rights = any(
            "exercise" in resolve(p).recipes and "tuned" not in resolve(p).recipes
            for p in self.problems.values()
        )
        each = self.options.budget or has_rights or max(guesses, default=0.0)
        return each * (1 + 4 * bool(self.greeks) + len(self.scenarios) / 2)

    def __call__(self, trade: Trade) -> dict[str, Any]:
        row: dict[str, Any] = {"id": trade.id}
        try:
            if trade.error or isinstance(job := self.jobs[trade.problem], str):
                raise InputError(trade.error or job)
            sources = (*trade.sources(self.markets), *self.shared[trade.problem].sources)
            inputs = gather(resolve(self.problems[trade.problem]), *sources)
            row |= {"valuation_date": inputs.day and str(inputs.day), "market": _market(inputs)}
            return row | self._price(trade, job.at(inputs.theta), inputs)
        except (Exception, SystemExit) as error:  # No row's failure may lose the others.
            if isinstance(error, PastDateError) and error.is_expiry:
                terms = f"{error.name}={error.day}"
                return row | dict.fromkeys(NUMBERS, 0.0) | {"status": "expired", "terms": terms}
            return row | {"error": message_of(error)}

    def _price(self, trade: Trade, job: Job, inputs: Inputs) -> dict[str, Any]:
        # The seed comes from the id, so a trade's result owes nothing to the other rows.
        options = replace(self.options, seed=derive_seed(self.options.seed, trade.id))
        price, options = self._solve(job, options)
        price = with_inputs(price, inputs)
        row = {name: getattr(price, name) for name in ("method", "model_version", "seed")}
        row |= _held(price, trade.quantity) | {"unit_value": price.value}
        if price.lower is not None and price.upper is not None:
            ends = sorted((trade.quantity * price.lower, trade.quantity * price.upper))
            row |= dict(zip(BOUNDS, ends, strict=True))
        read = (w for data in inputs.markets.values() for each in data for w in each.warnings)
        warnings = [*dict.fromkeys(read), *price.warnings]
        row["risk"] = _underlying(job) | {"underlying": trade.underlying, "units": {}}
        if self.greeks:
            names = None if self.greeks is True else self.greeks
            greeks = greeks_of(job, *choose(inputs, names), options, price)
            warnings += _add_greeks(row, greeks, trade.quantity, price.warnings)
        if self.scenarios:
            labels = trade.underlying, trade.currency, row["risk"]["kind"]
            changes, columns = changes_under(self.scenarios, job, labels, price, options)
            warnings += _add_changes(row, changes, trade.quantity)
            row["risk"]["moved by"] = sorted(columns)
        row |= {"warnings": " ".join(warnings) or None, "terms": describe(price.terms)}
        return row | {"status": "live", "run": {name: getattr(price, name) for name in _RUN}}

    def _solve(self, job: Job, options: Options) -> tuple[Result, Options]:
        """The price, and the options that gave it."""
        problem, usual = job.problem, engine_for(job.problem).TOLERANCE
        if not (options.paths or options.budget or options.to_tolerance):
            options = replace(options, rel_tolerance=usual)
        if (relative := options.rel_tolerance) and not options.tolerance:
            size = (problem.notional(job.theta) if problem.notional else 0.0) or 1.0
            tolerance = relative * _NEAR_WORTHLESS * size
            # This floor is our own choice, so it gives way to rounding.
            while True:
                try:
                    return solve(job, options := replace(options, tolerance=tolerance)), options
                except RoundingError as error:
                    if not usual or relative < usual:
                        raise
                    tolerance = error.least
        return solve(job, options), options


def _job(problem: Problem, options: Options) -> Job | str:
    try:
        named = isinstance(problem, WithOutputs)
        return make_job(problem, options if named else replace(options, output=None))
    except Exception as error:
        return message_of(error)


def _add_greeks(
    row: dict[str, Any], greeks: Mapping[str, Result], quantity: float, said: Sequence[str]
) -> list[str]:
    """It returns their warnings, but for those that were `said` of the price."""
    ways, doubts = dict[str, dict[str, None]](), dict[str, list[str]]()
    for name, greek in greeks.items():
        row |= columns_of(name, _held(greek, quantity))
        row["risk"]["units"][name] = greek.unit
        ways.setdefault(greek.derivative, {})[family(name)] = None
        for warning in (each for each in greek.warnings if each not in said):
            doubts.setdefault(warning, []).append(name)
    row["derivatives"] = "; ".join(f"{way}: {' '.join(some)}" for way, some in ways.items() if way)
    return [f"{', '.join(some)}: {warning}" for warning, some in doubts.items()]


def _add_changes(
    row: dict[str, Any], changes: Mapping[str, Interval | str], quantity: float
) -> list[str]:
    """Likewise."""
    row["risk"]["failed"] = failed = {k: why for k, why in changes.items() if isinstance(why, str)}
    for name, change in changes.items():
        numbers = dict.fromkeys(NUMBERS) if isinstance(change, str) else _held(change, quantity)
        row |= columns_of(CHANGE + name, numbers)
    return [f"Under the scenario {name!r}: {why}" for name, why in failed.items()]


def columns_of(name: str, numbers: Mapping[str, T]) -> dict[str, T]:
    """The four of a Greek or a change, from its `NUMBERS`."""
    return {name + f"_{key}" * (key != "value"): number for key, number in numbers.items()}


def _underlying(job: Job) -> dict[str, Any]:
    """Its kind, and what tells it from others of that kind."""
    if not has_our_paths(problem := job.problem):
        return {"kind": problem.name, "spots": []}
    if model_of(problem.name) == "swaption":
        return {"kind": "rates", "spots": []}
    return {"kind": "equity", "spots": list(job.theta.get("spots") or [job.theta["spot"]])}


def _held(unit: Result | Interval, quantity: float) -> dict[str, float]:
    """The `NUMBERS` of a position."""
    low, high = sorted((quantity * unit.ci_low, quantity * unit.ci_high))
    numbers = quantity * unit.value, abs(quantity) * unit.std_error, low, high
    return dict(zip(NUMBERS, numbers, strict=True))


def _market(inputs: Inputs) -> str | None:
    """The curves, surfaces and fit that the trade was given."""
    read = inputs.markets.items()
    found = [f"{name}: {each.source or each}" for name, data in read for each in data]
    fits = {source for source in inputs.origins.values() if source.kind == "fit"}
    found += [f"a fit of {fit.day}" if fit.day else "a fit with no date" for fit in fits]
    return "; ".join(found) or None
