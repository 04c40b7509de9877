"""Running the pilots that choose the method, g, a, n and N. No pilot sample enters the estimate."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import cast

from pemc_ray.core import Purpose, power_of_two
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.execution import Executor
from pemc_ray.evaluation.inference import Evidence, Trial
from pemc_ray.evaluation.methods import MC, Estimator, offers
from pemc_ray.evaluation.planning import _race as race, _sizing as sizing
from pemc_ray.evaluation.planning._adapt import HedgeFitter, Refiner, hedge_fitter
from pemc_ray.evaluation.planning._sizing import Forecast
from pemc_ray.evaluation.sampling import (
    PAYOFFS,
    Integrand,
    Term,
    about_dependence,
    refuse_own_noise,
)

# The most that a first pilot takes of a budget, for a simulator of unknown speed.
_FIRST_SHARE = 0.05
# For the first fit of g, a guess at the paths of a run to a tolerance. For a budget: their share of
# it, and the nominal seconds that the fit adds to each.
_FIRST_GUESS, _FIT_SHARE, _FIT_COST = 1024, 0.5, 1e-6
# A budget's fit is for this share of the paths that a pilot foretells. A run may fall short of its
# budget by this factor to keep that fit.
_CAUTION, _EARLY = 0.8, 1.6


@dataclass(frozen=True)
class Plan:
    """A run with every choice made, on streams that no pilot has used."""

    estimator: Estimator
    terms: tuple[Term, ...]
    #: Roughly how long it takes one core.
    seconds: float

    def run_on(self, executor: Executor) -> Trial:
        refuse_own_noise(executor.samplers.legs[0], self.terms[0].count)
        tallies = executor.run(self.terms, self.seconds)
        return Trial(self.estimator, self.terms, tallies, self.terms[0].coefficient)


class Planner:
    """Plans for the executor's job. `started` is the `perf_counter` from which a budget counts.

    A job that is `alone` shares no random numbers, so it may fit a hedge without being asked to.
    """

    def __init__(self, executor: Executor, options: Options, started: float) -> None:
        self._executor, self._options, self._started = executor, options, started
        job, self._adapter = executor.samplers.job, cast(Refiner | HedgeFitter | None, None)
        #: The a that the last plan's pilot found best.
        self._coefficient = 1.0
        #: For each integrand whose points a pilot chose, that pilot.
        self._trials: dict[Integrand, Trial] = {}
        self.estimators: list[Estimator] = []
        if options.adapt and not job.hedges(job.recipe):
            self._adapter = Refiner(job, options.seed)
            self._adapt_to(self._guess_paths())
        elif options.adapt or job.alone:
            self._adapter = hedge_fitter(job, executor.samplers.under, options)
            if options.adapt or (job.named and not job.model):
                self._adapt_to(self._fixed_paths() or 1)
        self.estimators = self.estimators or self._offers()

    def plan(self) -> Plan:
        """The best method, sized as the options ask."""
        (estimator, *rivals), paths = self.estimators, self._fixed_paths()
        if rivals or estimator.paths.controlled or not paths:
            return self.settle(self.forecast())
        # There is nothing to choose.
        (term,) = self._terms(estimator)
        cost = term.cost
        if cost is None and self._options.workers is None and paths >= 128:
            cost = self._executor.time_a_few(term, 0.005)
        term = replace(term, count=paths, purpose=Purpose.PATHS)
        return Plan(estimator, (term,), paths * (cost or 0.0))

    def follow(self, counts: tuple[int, ...], lead: Trial) -> Plan:
        """The plan of another job's pilot, on that job's random numbers."""
        pilot = self.first_pilot(replace(self.estimators[0], sobol=lead.estimator.sobol), counts[0])
        # One cost gives one division into chunks, and so one set of streams.
        pairs = zip(pilot.terms, lead.terms, strict=True)
        terms = tuple(replace(own, cost=leading.cost, grouped=True) for own, leading in pairs)
        return self.settle(Forecast(replace(pilot, terms=terms), counts))

    def on_plain_paths(self, counts: tuple[int, ...], sobol: bool) -> Plan:
        """The best method whose paths, in the same chunks and tiles, are those of a plain run."""
        samplers = self._executor.samplers
        plain = samplers.term(PAYOFFS, Purpose.PATHS, sobol=sobol)
        # An interpreted path's cost is a model's timing, which not every job has.
        cost = None if plain.interpreted else plain.cost
        plain = replace(plain, count=counts[0], grouped=True, cost=cost)
        self.estimators = [
            each
            for each in self.estimators
            if samplers.term(each.paths, Purpose.PATHS, sobol=bool(each.sobol)).sobol == sobol
        ] or [replace(self.estimators[0], sobol=sobol)]
        plan = self.settle(self.forecast())
        division = plain.chunk_size, plain.tile(samplers[PAYOFFS].normals)
        paths = replace(plan.terms[0], grouped=True, division=division)
        return replace(plan, terms=(paths, *plan.terms[1:]))

    def enlarge(self, run: Trial) -> Plan:
        """A run that missed its tolerance becomes the pilot of a larger one.

        Adding to a run until its own interval is narrow enough would favour the samples that
        understate the variance, and with skewed payoffs those also miss the mean.
        """
        forecast = self._race([replace(run, coefficient=self._coefficient)])
        return self.settle(replace(forecast, counts=sizing.beyond(run, forecast.counts)))

    def forecast(self) -> Forecast:
        """The winner of the race between methods."""
        if isinstance(adapter := self._adapter, HedgeFitter):
            self._fit_as_it_repays(adapter)
        while True:
            best = self._race([self.first_pilot(e, self._fixed_paths()) for e in self._rivals()])
            if not (adapter and self._adapts(best.pilot.estimator)) or self._fixed_paths():
                return best
            (paths, *draws), fewest = best.counts, adapter.paths_for(adapter.size)
            if self._options.budget:
                # To end a little early costs less than to fit again.
                if adapter.size_for(paths / _EARLY) == adapter.size < adapter.size_for(paths):
                    paths = adapter.paths_for(adapter.size_for(paths)) - 2
                return replace(best, counts=(paths, *draws))
            # The run's size decides the fit, and the fit its size. The fit grows until they agree.
            if adapter.size_for(paths) <= adapter.size:
                return replace(best, counts=(max(paths, fewest), *draws))
            self._adapt_to(self._next_rung(paths))

    def settle(self, forecast: Forecast) -> Plan:
        """Fix g and a. They follow from the number of paths alone, so a result repeats its run."""
        pilot, (paths, *draws), a = forecast.pilot, forecast.counts, 1.0
        estimator, priced, self._coefficient = pilot.estimator, pilot.terms, pilot.coefficient
        if estimator.paths.controlled:
            if self._adapts(estimator) and self._adapt_to(paths) and not priced[0].grouped:
                estimator = next(e for e in self.estimators if e.paths == estimator.paths)
            first = self.first_pilot(estimator, paths)
            a, priced = first.coefficient, priced if priced[0].grouped else first.terms
        if draws and estimator.coefficient is None and not any(t.sobol for t in pilot.terms):
            # Independent draws add noise of their own, so the paper's best a is a little smaller.
            a /= 1 + paths / draws[0]
        purposes = (Purpose.PATHS, Purpose.DRAWS)
        terms = tuple(
            replace(term, count=count, purpose=purpose, coefficient=a)
            for term, count, purpose in zip(priced, forecast.counts, purposes, strict=False)
        )
        seconds = self._options.budget or sum(
            term.count * (tally.seconds / tally.f.count if term.cost is None else term.cost)
            for term, tally in zip(terms, pilot.tallies, strict=True)
        )
        return Plan(estimator, terms, seconds)

    def first_pilot(self, estimator: Estimator, paths: int | None) -> Trial:
        """With `paths`, it is the pilot that gives a to any run of that many paths."""
        terms = self._terms(estimator, paths or math.inf)
        if estimator.sobol and (known := self._trials.get(estimator.paths)):
            terms = known.terms
        if self._options.budget and not paths:
            terms = tuple(self._affordable(term, self._options.budget) for term in terms)
        seconds = sum(term.count * (term.cost or 0.0) for term in terms)
        pilot = Trial(estimator, terms, self._executor.run_pilot(terms, seconds))
        return replace(pilot, coefficient=estimator.coefficient or pilot.best_coefficient())

    def evidence(self, run: Trial) -> Evidence:
        """What the pilots add to the report of a run."""
        executor, payoffs = self._executor, run.tallies[0].f
        if not run.estimator.sees_payoffs:
            plain = Estimator(MC, PAYOFFS, sobol=False)
            payoffs = self.first_pilot(plain, run.terms[0].count).tallies[0].f
        return Evidence(
            job=executor.samplers.job.under(run.estimator.paths.recipe),
            candidates=list(dict.fromkeys(each.method.name for each in self.estimators)),
            tallies=executor.tallies,
            work=executor.work,
            plain_deviation=payoffs.deviation,
            plain_cost=executor.samplers.term(PAYOFFS, Purpose.PATHS).assumed_cost,
            warnings=about_dependence(executor.samplers.legs[0], run.terms[0].count, run.tallies),
        )

    def _offers(self) -> list[Estimator]:
        offered = offers(self._options.methods, self._executor.samplers)
        self._trials.clear()
        return [self._with_points(each) for each in offered]

    def _rivals(self) -> list[Estimator]:
        rivals = race.entrants(self.estimators)
        if any(map(race.outclasses_plain, self._trials.values())):
            return [estimator for estimator in rivals if estimator.paths.controlled]
        return rivals

    def _fit_as_it_repays(self, fitter: HedgeFitter) -> None:
        """Grow a hedge's fit as far as its run calls for, unless it lies far behind a rival."""
        paths, options, grown = self._fixed_paths(), self._options, None
        while True:
            forecasts = [self._size(self.first_pilot(e, paths)) for e in self._rivals()]
            own = next((each for each in forecasts if self._adapts(each.pilot.estimator)), None)
            best = min(forecasts, key=lambda each: (each.pilot.blind, each.score))
            if not own and not fitter.size and race.is_long(best, options.budget):
                # A first pilot may overstate by far how fast Sobol points converge.
                grown = self._race([each.pilot for each in forecasts]).pilot
                best = self._size(grown)
            elif grown and own:
                best = min(own, self._size(grown), key=lambda each: (each.pilot.blind, each.score))
            if not own:
                if fitter.size or not race.invites_a_hedge(best, forecasts, options.budget):
                    return
                self._adapt_to(1)
                continue
            if options.budget and race.is_long(best, options.budget):
                # The first pilot is too brief to time, and the size of the fit rests on that.
                own = self._size(self._grow(own, [16 * own.pilot.terms[0].count]))
            run = own.counts[0] * ((best.score / own.score) ** 2 if options.to_tolerance else 1)
            run = run * _CAUTION if options.budget else run
            if fitter.size_for(run) <= fitter.size or race.is_hopeless(own, best):
                return
            self._adapt_to(self._next_rung(run) if options.to_tolerance else run)
            if not options.to_tolerance:
                return

    def _next_rung(self, paths: float) -> float:
        """A better fit shortens a run to a tolerance, so the fit grows by degrees."""
        assert self._adapter
        return min(paths, self._adapter.paths_for(4 * self._adapter.size or self._adapter.fewest))

    def _adapts(self, estimator: Estimator) -> bool:
        return bool(self._adapter and estimator.paths.recipe == self._adapter.recipe)

    def _with_points(self, estimator: Estimator) -> Estimator:
        """Choose Sobol points or independent ones, whatever the run's size, so that it repeats."""
        if estimator.sobol is not None:
            return estimator
        (sobol,), (plain,) = (self._terms(replace(estimator, sobol=way)) for way in (True, False))
        if not sobol.sobol:
            return replace(estimator, sobol=False)
        terms = (replace(sobol, count=4 * sobol.count),)
        pilot = Trial(estimator, terms, self._executor.run_pilot(terms))
        self._trials[estimator.paths] = pilot
        fitted = self._executor.samplers.job.code is not None
        return replace(estimator, sobol=race.sobol_pays(pilot, plain.assumed_cost, fitted))

    def _race(self, pilots: Sequence[Trial]) -> Forecast:
        """Grow the pilots until they can be trusted."""
        while True:
            forecasts = list(map(self._size, race.with_pooled_rates(pilots)))
            best = race.leader(forecasts)
            forecasts = [f for f in forecasts if f is best or race.may_catch_up(f, best)]
            counts: list[Iterable[int]] = [race.to_see(f, best) for f in forecasts]
            if not any(counts):
                alone = len(forecasts) == 1
                counts = [race.next_counts(f, self._options, alone=alone) for f in forecasts]
            pilots = list(map(self._grow, forecasts, counts))
            if all(p.terms == f.pilot.terms for p, f in zip(pilots, forecasts, strict=True)):
                if len(forecasts) == 1:
                    return best
                pilots = [best.pilot]

    def _grow(self, forecast: Forecast, counts: Iterable[int]) -> Trial:
        terms, tallies = list(forecast.pilot.terms), list(forecast.pilot.tallies)
        for index, count in enumerate(counts):
            if count != terms[index].count:
                seconds = tallies[index].seconds * count / terms[index].count
                terms[index] = replace(terms[index], count=count)
                (tallies[index],) = self._executor.run_pilot([terms[index]], seconds)
        return replace(forecast.pilot, terms=tuple(terms), tallies=tuple(tallies))

    def _size(self, pilot: Trial) -> Forecast:
        options = self._options
        if paths := self._fixed_paths():
            return sizing.for_paths(pilot, paths, options.draws)
        if not (budget := options.budget):
            return sizing.for_tolerance(pilot, options, self._executor.work)
        width = self._executor.width(budget)
        # Compiling or starting Ray may have used the budget up. The run still gets half of it.
        left = max(budget - (time.perf_counter() - self._started), budget / 2)
        return sizing.for_budget(pilot, width * left, lambda n: width * self._to_settle(pilot, n))

    def _to_settle(self, pilot: Trial, paths: float) -> float:
        """How many more paths will fit g and a, for a run of `paths`."""
        adapter = self._adapter if self._adapts(pilot.estimator) else None
        more = adapter.work_for(adapter.size_for(paths)) if adapter else 0
        first = self._terms(pilot.estimator, paths)[0]
        is_new = first.integrand.controlled and first not in self._executor.tallies
        return more + first.count * is_new

    def _terms(self, estimator: Estimator, paths: float = math.inf) -> tuple[Term, ...]:
        """Those of a first pilot."""
        parts = ((estimator.paths, Purpose.PILOT_PATHS), (estimator.draws, Purpose.PILOT_DRAWS))
        samplers, sobol = self._executor.samplers, bool(estimator.sobol)
        terms = (samplers.term(part, purpose, sobol=sobol) for part, purpose in parts if part)
        return tuple(replace(t, count=sizing.first_pilot_count(t.cost, paths)) for t in terms)

    def _affordable(self, term: Term, budget: float) -> Term:
        """Warm a term up before it is timed, and shrink it if it would eat the budget."""
        if term.cost is not None:
            self._executor.run_pilot([replace(term, count=2, purpose=Purpose.PROBE)])
            return term
        seconds = _FIRST_SHARE * budget
        count = power_of_two(seconds / self._executor.time_a_few(term, min(seconds / 4, 0.005)))
        return replace(term, count=min(term.count, max(count, 4)))

    def _fixed_paths(self) -> int | None:
        """n, unless a budget or a tolerance is to decide it."""
        if self._options.budget or self._options.to_tolerance:
            return None
        return self._options.paths or sizing.default_paths(self._executor.samplers[PAYOFFS].cost)

    def _guess_paths(self) -> float:
        if not (budget := self._options.budget):
            return self._fixed_paths() or _FIRST_GUESS
        term = self._executor.samplers.term(PAYOFFS, Purpose.PROBE)
        cost = term.cost or self._executor.time_a_few(term, min(budget / 80, 0.005))
        return _FIT_SHARE * budget / (cost + _FIT_COST)

    def _adapt_to(self, paths: float) -> bool:
        """Give g the fit of a run of this many paths, and say whether that changed it."""
        adapter = self._adapter
        if not adapter or adapter.size == adapter.size_for(paths):
            return False
        self._executor.load(adapter.fit(adapter.size_for(paths)))
        self.estimators = self._offers()
        return True
