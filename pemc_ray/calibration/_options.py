"""Options' quotes as Black volatilities on forwards: their arbitrage, and simulating them."""

import datetime
import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.calibration._fit import TOO_CHEAP, Fit, left_out, on_curves, on_sobol_points
from pemc_ray.contracts import EUROPEAN
from pemc_ray.core import Array, InputError, Problem, Theta, transformed
from pemc_ray.market import Clock, Quotes, black_price, black_vol
from pemc_ray.paths import Simulation, drops
from pemc_ray.problems import resolve
from pemc_ray.processes import GBM, HESTON, SLV

_PATHS = (2**12, 2**20)
# A smaller arbitrage, as a share of the forward, is the rounding of the quotes.
_ROUNDING = 1e-6
_NAMED = 12
# Too few paths end this many standard deviations from the forward to price a strike beyond it.
_REACH = 3.5
# A quoted forward may differ from the model's by this share.
_SLACK = 1e-3


@dataclass(frozen=True, eq=False)
class OptionMarket:
    """Arrays run over the quotes, in order of expiry and strike."""

    #: The European option under the process.
    problem: Problem
    #: The user's values that bear on it, and those that the quotes add.
    given: Mapping[str, Any]
    read: Mapping[str, Any]
    expiries: Array
    strikes: Array
    #: The quotes' own, where they have them. The model is fitted at the same shares of its own.
    forwards: Array
    vols: Array
    warnings: tuple[str, ...]

    @staticmethod
    def of(process: str, quotes: Quotes, values: Mapping[str, Any]) -> "OptionMarket":
        problem = resolve(f"{process}-european")
        names = {p.name for p in problem.parameters} - {"strike", "kind", "maturity", "discount"}
        given = {name: value for name, value in values.items() if name in names}
        read, warnings = _read_market(quotes, given)
        theta = {p.name: p.default for p in problem.parameters} | problem.read(read | given)
        within, late = on_curves(quotes, "expire", theta["curve"])
        warnings += late
        found: dict[tuple[float, float, float], float] = {}
        spot, unusable, gap = theta["spot"], 0, 0.0
        for quote in within:
            years, strike = quote.expiry, (quote.strike or 0.0) * (spot if quotes.moneyness else 1)
            discount, modelled = _carry(theta, years)
            forward, vol = quote.forward or modelled, quote.value
            sign, gap = 1.0 if quote.is_call else -1.0, max(gap, abs(modelled / forward - 1))
            if quotes.kind == "price" and min(years, strike) > 0:
                vol = black_vol(quote.value / discount, forward, strike, years, sign)
            if not (min(years, strike) > 0 and 0 < vol < math.inf):
                unusable += 1
            # Of a call and a put, the one that is out of the money says more.
            elif (key := (years, strike, forward)) not in found or sign * (strike - forward) >= 0:
                found[key] = vol
        why = "have no time left, or a value that no volatility gives"
        warnings += left_out(unusable, len(within), why)
        columns = np.array([(*key, vol) for key, vol in sorted(found.items())]).T
        if not 1 / 3 < np.median(columns[1]) / spot < 3:
            raise InputError(
                f"The spot, {spot:g}, is far from the strikes, which are about "
                f"{np.median(columns[1]):g}. Set spot to the quotes' own."
            )
        if gap > _SLACK and not given.keys() & {"dividend", "dividend_times"}:
            read |= _dividends(theta, columns[0], columns[2])
            warnings.append(
                "No one yield gives the quotes' forwards, so the model has discrete dividends. It "
                f"pays no dividend after {columns[0, -1]:.3g} years, so add any for a longer trade."
            )
        elif gap > _SLACK:
            warnings.append(
                f"With the dividends that are given, the model's forwards miss the quotes' by up "
                f"to {gap:.2%}. Each quote is fitted on its own. Leave them out to match them all."
            )
        if process != "gbm":  # Its fit needs no price.
            expiries, strikes, forwards, vols = columns
            far = np.abs(np.log(strikes / forwards)) > _REACH * vols * np.sqrt(expiries)
            warnings += left_out(int(far.sum()), far.size, TOO_CHEAP)
            columns = columns[:, ~far]
        warnings += _arbitrage(*columns)
        return OptionMarket(problem, given, read, *columns, warnings=tuple(warnings))  # type: ignore[misc]

    def theta(self, values: Mapping[str, Any], maturity: float | None = None) -> Theta:
        years = maturity or float(self.expiries[0])
        return self.problem.theta({**self.read, **values, **self.given, "maturity": years})

    @functools.cached_property
    def modelled_forwards(self) -> Array:
        """Those that the paths follow, today and at each expiry."""
        theta = self.theta({})
        return np.array([_carry(theta, years)[1] for years in np.union1d(0, self.expiries)])

    def implied(self, prices: Array) -> Array:
        """Volatilities, from undiscounted prices out of the money, as shares of the forward."""
        terms = zip(prices, self.strikes / self.forwards, self.expiries, self.signs, strict=True)
        return np.minimum([black_vol(p, 1.0, k, t, sign) for p, k, t, sign in terms], 10)

    @property
    def signs(self) -> Array:
        """Of the options that are out of the money."""
        return np.where(self.strikes >= self.forwards, 1.0, -1.0)

    def options_at(self, expiry: float) -> Iterator[tuple[float, float]]:
        """The sign of each, and its strike as a share of the forward."""
        own = self.expiries == expiry
        return zip(self.signs[own], (self.strikes / self.forwards)[own], strict=True)

    def simulated(self, values: Mapping[str, Any], seconds: float, seed: int) -> Array:
        """Volatilities from the problem's own paths. Each expiry has its share of nominal time."""
        process = next(p for p in (GBM, HESTON, SLV) if self.problem.name.startswith(p.name))
        expiries, prices = np.unique(self.expiries), []
        for expiry in expiries:
            # A call with no strike pays the price.
            terms = {"strike": 0.0, "discount": False}
            simulation = Simulation(process, EUROPEAN, {**self.theta(values, expiry), **terms})
            sampler = transformed(simulation.walker(), simulation.payoffs)
            paths = np.clip(seconds / len(expiries) / (sampler.cost or 1.0), *_PATHS)
            ends = (
                np.concatenate([*on_sobol_points(sampler, paths, seed)]) / simulation.sketch.level
            )
            for sign, strike in self.options_at(expiry):
                prices.append(np.maximum(sign * (ends - strike), 0).mean())
        return self.implied(np.array(prices, float))

    def fit(
        self,
        fitted: dict[str, Any],
        chosen: dict[str, Any],
        vols: Array,
        warnings: list[str],
        responses: dict[str, Array],
    ) -> Fit:
        names = ("expiry", "strike", "market", "model")
        table = np.column_stack([self.expiries, self.strikes, self.vols, vols]).tolist()
        return Fit(
            market={**self.read, **chosen},
            fitted=fitted,
            rows=[dict(zip(names, row, strict=True)) for row in table],
            warnings=[*self.warnings, *warnings],
            responses=responses,
        )


def _carry(theta: Theta, years: float) -> tuple[float, float]:
    """The model's discount factor and forward."""
    curve = theta["curve"]
    discount = float(curve.discount(years)) if curve else math.exp(-theta["rate"] * years)
    return discount, theta["spot"] * math.exp(
        drops(theta, years) - theta["dividend"] * years
    ) / discount


def _dividends(theta: Theta, expiries: Array, forwards: Array) -> dict[str, Any]:
    """Those that give each expiry's forward. Each is halfway to it, since quotes tell no more."""
    ends, plain = np.unique(expiries), {**theta, "dividend": 0.0, "dividend_times": None}
    left = [np.median(forwards[expiries == end]) / _carry(plain, end)[1] for end in ends]
    shares = -np.expm1(np.diff(np.log(left), prepend=0.0))
    times: Any = (ends - np.diff(ends, prepend=0.0) / 2).tolist()
    clock, days = Clock.of(theta), np.ceil(365 * np.array(times) - 1e-6)
    # Dates stay right when the fit is used on a later day.
    if clock.today and (days <= 365 * ends + 1e-6).all() and np.diff(days, prepend=0).all():
        times = [str(clock.today + datetime.timedelta(count)) for count in days]
    return {
        "dividend": 0.0,
        "dividend_times": tuple(times),
        "dividend_shares": tuple(shares.tolist()),
    }


def _read_market(quotes: Quotes, given: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """What the file says, and the user has not."""
    found = {name: getattr(quotes, name) for name in ("spot", "dividend", "rate", "curve")}
    found["valuation_date"] = quotes.date
    taken = {*given, *(("rate", "curve") if given.keys() & {"rate", "curve"} else ())}
    read = {name: value for name, value in found.items() if value is not None and name not in taken}
    known, warnings = {*given, *read}, []
    if "spot" not in known and not quotes.moneyness:
        warnings.append("Nothing gives the spot, so it is 100.")
    if not known & {"rate", "curve"}:
        warnings.append("Nothing gives the rate, so it is the default. Set rate, or give a curve.")
    return read, warnings


def _arbitrage(expiries: Array, strikes: Array, forwards: Array, vols: Array) -> Iterator[str]:
    """No model can fit such quotes exactly."""
    found: dict[str, list[str]] = {"butterflies": [], "call spreads": [], "calendar spreads": []}
    smiles = []
    for expiry in np.unique(expiries):
        own, when = expiries == expiry, f"{365 * expiry:.4g} days"
        levels, k, sizes = strikes[own], (strikes / forwards)[own], vols[own]
        calls = [black_price(v, 1.0, x, expiry, 1) for v, x in zip(sizes, k, strict=True)]
        slopes, widths = np.diff(calls) / np.diff(k), np.diff(k)
        flies = np.diff(slopes) * widths[1:] * widths[:-1] / (widths[1:] + widths[:-1])
        spreads = np.minimum(-slopes, 1 + slopes) * widths
        found["butterflies"] += [f"{x:g} at {when}" for x in levels[1:-1][flies < -_ROUNDING]]
        found["call spreads"] += [f"{x:g} at {when}" for x in levels[1:][spreads < -_ROUNDING]]
        smiles.append((k, sizes**2 * expiry, levels, when))
    for (k0, before, _, _), (k, after, levels, when) in itertools.pairwise(smiles):
        falls = after < np.interp(k, k0, before, left=0, right=0) - _ROUNDING
        found["calendar spreads"] += [f"{x:g} at {when}" for x in levels[falls]]
    for kind, places in found.items():
        if places:
            named = ", ".join(places[:_NAMED]) + ", and more" * (len(places) > _NAMED)
            yield (
                f"The quotes allow arbitrage, with {len(places)} negative {kind}: strike {named}. "
                "No model can fit those exactly."
            )
