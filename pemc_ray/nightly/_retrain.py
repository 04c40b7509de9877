"""Training a challenger, which becomes current only if it beats the champion and the package's."""

import dataclasses
import datetime
import functools
import statistics
import time
import timeit
from collections.abc import Iterator, Sequence
from typing import Any

from pemc_ray.core import ModelError, Problem, Purpose, code_digest, derive_seed
from pemc_ray.evaluation import Options
from pemc_ray.nightly._config import Config, Entry
from pemc_ray.nightly._desk import Desk
from pemc_ray.nightly._market import Market
from pemc_ray.nightly._prices import Priced
from pemc_ray.predictors import read_architecture
from pemc_ray.store import Model, Shelf, exclusive, require_match, shipped_models
from pemc_ray.training import (
    Duel,
    RunFolder,
    Specification,
    can_start_from,
    duel,
    race,
    specify,
    train_challenger,
    unseen,
)
from pemc_ray.workflows import Pricer, Trade, code_of, digest, digest_of_values

# Another desk may be training the same problem. This is how long to wait for it, in seconds.
_PATIENCE = 3600.0
# The most trades to train around, and to time. The timing ends after so many seconds.
_TRADES, _TIMED, _TIMING_SECONDS = 256, 8, 20.0


def retrain(
    config: Config,
    entry: Entry,
    problem: Problem,
    market: Market,
    priced: Priced | None,
    desk: Desk,
    night: datetime.date,
) -> dict[str, Any]:
    """For the report. It is not done again for a night whose inputs are the same."""
    shelf, trades = Shelf(desk.store, problem.name, entry.recipe), _trades(priced, problem)
    records = desk.records("training", f"{problem.name}.{entry.recipe}")
    thetas = [priced.book.inputs(trade).theta for trade in _some(trades, _TRADES) if priced]
    settings = entry.model_dump(include={"samples", "ranges", "widths", "recorded"}), config.seed
    inputs = digest_of_values([dict(market.values), *thetas]), code_of([problem])
    key = digest(code_digest(), settings, *inputs)
    repeated = (record := records.of(night)).get("key") == key
    if repeated and not record["undecided"]:
        return dict(record["outcome"], repeated=True)
    with exclusive(shelf.folder / "locks", _PATIENCE):
        # A run that was killed resumes under its name. Any other of this desk's never will.
        prefix = f"night-{digest(desk.name)[:8]}-"
        run = RunFolder(shelf, prefix + digest(key, night, shelf.current())[:8])
        if not repeated:
            seed = int(key[:12], 16) if config.seed is None else config.seed
            seed = derive_seed(seed, f"{night} {problem.name} {entry.recipe}")
            ranges, fixed = market.ranges(entry, problem), market.fixed(entry, problem)
            plan = functools.partial(specify, problem, entry.recipe, entry.samples, ranges, fixed)
            outcome = _challenge(functools.partial(plan, seed, trades=thetas), run, entry, config)
            # The verdict is kept before it is carried out, so that no kill can lead to a second.
            records.write(night, record := {"key": key, "undecided": True, "outcome": outcome})
        outcome, timed = record["outcome"], _Timed(priced, trades, config)
        # A promotion or rollback by hand in the meantime stands.
        if shelf.current() not in (outcome["champion"], outcome["challenger"]):
            outcome["status"] = "rejected"
        if outcome["status"] == "promoted":
            shelf.promote(outcome["challenger"])
            outcome["saved_seconds"] = timed.saved()
        saved = outcome.get("saved_seconds", 0.0)
        outcome["paid"] = None if saved is None else saved > outcome["training_seconds"]
        records.write(night, record | {"undecided": False})
        for name in (runs := shelf.folder / "runs").names():
            if name.startswith(prefix):
                runs.remove(name)
    return dict(outcome, repeated=False)


def _challenge(
    plan: "functools.partial[Specification]", run: RunFolder, entry: Entry, config: Config
) -> dict[str, Any]:
    started, shelf, problem = time.perf_counter(), run.shelf, plan.args[0]
    before = shelf.current()
    champion = _usable(shelf.load(before), problem) if before else None
    # A function's sources keep the names that its champion knows them by.
    spec = plan(earlier_sources=champion.manifest.predictor.get("sources", ()) if champion else ())
    reads = spec.recipe.predictor.reads
    if champion and read_architecture(champion.manifest.predictor).reads != reads:
        champion = None  # It reads other sources, so it cannot be tried on the same data.
    # No estimate takes the paper's recipe unasked, so that displaces no shipped model.
    shipped = {} if spec.recipe.literal else shipped_models(problem)
    parents = filter(None, (champion, shipped.get(entry.recipe)))
    parent = next((model for model in parents if can_start_from(model, spec)), None)
    options = Options(workers=config.workers, address=config.address)
    challenger = train_challenger(spec, run, parent, entry.recorded, options)
    # A contest is on the book alone, and has its full size however small the training was.
    samples = max(spec.samples, spec.recipe.samples)
    full = dataclasses.replace(spec, samples=samples, share_of_trades=1.0)
    rivals = [champion, *shipped.values()] if champion else [*shipped.values()]
    contests = dict(zip(rivals, _contests(challenger, rivals, full, options), strict=True))
    return {
        "status": "promoted" if all(each.won for each in contests.values()) else "rejected",
        "champion": before,
        "challenger": challenger.version,
        "ranges": {name: list(bounds) for name, bounds in spec.ranges.items()},
        "trades": len(spec.trades),
        "metrics": challenger.manifest.metrics.model_dump(),
        "comparison": champion and dataclasses.asdict(contests[champion]),
        "shipped": {name: dataclasses.asdict(contests[model]) for name, model in shipped.items()},
        "learning_curve": challenger.learning_curve,
        "training_seconds": round(time.perf_counter() - started, 1),
    }


def _contests(
    challenger: Model, rivals: Sequence[Model], spec: Specification, options: Options
) -> Iterator[Duel]:
    @functools.cache
    def fresh(definition: str) -> Any:
        own = dataclasses.replace(spec, definition=definition)
        return unseen(own, Purpose.COMPARE, options.workers, options.address)[0]

    for rival in rivals:
        if rival.manifest.recipe != challenger.manifest.recipe:
            yield race(rival, challenger, spec)
        else:
            blocks = (fresh(model.manifest.features.definition) for model in (challenger, rival))
            yield duel(rival, challenger, *blocks)


def _usable(champion: Model, problem: Problem) -> Model | None:
    """A champion for features that the problem no longer has cannot defend its place."""
    try:
        require_match(champion, problem)
    except ModelError:
        return None
    return champion


def _trades(priced: Priced | None, problem: Problem) -> list[Trade]:
    """The book's live trades of this problem."""
    if not priced:
        return []
    live = (t for t in priced.book.trades if priced.record["trades"][t.id]["status"] == "live")
    return [trade for trade in live if priced.book.problems[trade.problem].name == problem.name]


def _some(trades: Sequence[Trade], most: int) -> list[Trade]:
    """By a digest of the id, so that a pattern in the book's order cannot bias them."""
    return sorted(trades, key=lambda trade: digest(trade.id))[:most]


class _Timed:
    """The book's trades, with the models that the store has when this is made."""

    def __init__(self, priced: Priced | None, trades: Sequence[Trade], config: Config) -> None:
        self._book, self._trades = priced and priced.book, trades
        self._options = Options(store=config.store, seed=0)
        self._before = self._book and Pricer.of(self._book, self._options)

    def saved(self) -> float | None:
        """Seconds of one core that the store's models now save on them, if there are any."""
        if not (self._book and self._before and self._trades):
            return None
        pricers, gains = (self._before, Pricer.of(self._book, self._options)), list[float]()
        deadline = time.perf_counter() + _TIMING_SECONDS
        for trade in _some(self._trades, _TIMED):
            # The better of two turns, since the first may compile.
            turns = [timeit.timeit(functools.partial(p, trade), number=1) for p in 2 * pricers]
            gains.append(min(turns[::2]) - min(turns[1::2]))
            if time.perf_counter() > deadline:
                break
        return round(statistics.fmean(gains) * len(self._trades), 2)
