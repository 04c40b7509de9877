"""Contracts laid on the steps of one process."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pemc_ray.core import Array, InputError, Theta
from pemc_ray.paths._contract import Contract, Observer, Payer, Settle
from pemc_ray.paths._growth import with_rate
from pemc_ray.paths._process import Process, Stepper
from pemc_ray.paths._steps import SAME_TIME, Grid, locate_on, merged


@dataclass(frozen=True, eq=False)
class Trade:
    """A contract at one θ. Its grid is the stepper's, as far as its own last date."""

    contract: Contract
    theta: Theta
    grid: Grid

    @property
    def start(self) -> tuple[float, ...]:
        """Its first state. A `Payer`'s has one more row, for the value of its payments."""
        return *self.contract.start(self.theta), *[0.0] * (not self.contract.settle)

    @property
    def discount(self) -> float:
        """Of what it settles at maturity. Payments are discounted along their path."""
        theta, is_due = self.theta, self.contract.settle and self.theta["discount"]
        return math.exp(-theta["rate"] * theta["maturity"]) if is_due else 1.0

    def payoffs(self, state: Array) -> Array:
        """From its last state."""
        return self.discount * self._settle(state) if self._settle else state[-1]

    def smoothed(self) -> "Trade":
        """With the same mean. It moves the paths, so it cannot share them."""
        if not (conditioned := self.contract.hints.conditioned):
            return self
        return replace(
            self, grid=self.grid._replace(conditioned=conditioned(self.theta, self.grid))
        )

    @functools.cached_property
    def ledger(self) -> Payer | Observer:
        ledger = self.contract.ledger(self.theta, self.grid)
        if not hasattr(ledger, "observe" if self.contract.settle else "pay"):
            raise InputError(
                f"{self.contract.title} needs a ledger with `pay` and no `settle`, or else one "
                "with `observe` and a `settle`."
            )
        return ledger

    @functools.cached_property
    def _settle(self) -> Settle | None:
        return self.contract.settle and self.contract.settle(self.theta)


def lay(
    process: Process, theta: Theta, book: Sequence[tuple[Contract, Theta]], refine: int = 1
) -> tuple[Stepper, list[Trade]]:
    """One grid for contracts on a market θ. Each has terms of its own, such as a maturity."""
    theta = process.derived(theta)
    book = [(contract, with_rate({**theta, **terms})) for contract, terms in book]
    schedules = [schedule_of(contract, own) for contract, own in book]
    bonds = [
        maturities_of(*pair, dates).ravel() for pair, dates in zip(book, schedules, strict=True)
    ]
    dates = functools.reduce(merged, schedules)
    stepper, trades = process.law.stepper(theta, dates, np.concatenate(bonds), refine), []
    for (contract, own), schedule in zip(book, schedules, strict=True):
        steps = (places := stepper.places[locate_on(dates, schedule)])[-1]
        grid = stepper.times[: steps + 1], places, stepper.variances[:steps], np.zeros(steps, bool)
        trades.append(Trade(contract, own, Grid(*grid)))
    return stepper, trades


def schedule_of(contract: Contract, theta: Theta) -> Array:
    """Its dates. Any that were out of order, or that shared a step, would lose a payment."""
    dates = np.asarray(contract.dates(theta), float)
    least = 0.0 if contract.settle or len(dates) == 2 else SAME_TIME
    if len(dates) < 2 or dates[0] or not (np.diff(dates) > least).all():
        listed = np.array2string(dates, threshold=12, separator=", ")
        raise InputError(f"The dates of {contract.name} must start at 0 and rise, not {listed}.")
    if contract.settle and dates[-1] > theta["maturity"] + SAME_TIME:
        raise InputError(f"{contract.name} settles at maturity, so raise that to {dates[-1]:g}.")
    return dates


def maturities_of(contract: Contract, theta: Theta, dates: Array) -> Array:
    """Of its bonds, in a row for each date but the first."""
    if not ((years := np.asarray(contract.bonds(theta), float)) >= 0).all():
        raise InputError(f"The bonds of {contract.name} must have 0 or more years to maturity.")
    return np.asarray(dates[1:, None] + years)
