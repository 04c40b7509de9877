"""Contracts laid on the steps of one process."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pemc_ray.core import Array, InputError, Theta
from pemc_ray.paths._contract import Contract, Observer, Settle
from pemc_ray.paths._growth import interest, with_rate
from pemc_ray.paths._process import Process, Stepper
from pemc_ray.paths._script import Script
from pemc_ray.paths._steps import SAME_TIME, Grid, locate_on, merged


@dataclass(frozen=True, eq=False)
class Trade:
    """A contract at one θ. Its grid is the stepper's, as far as its own last date."""

    contract: Contract
    theta: Theta
    grid: Grid

    @property
    def start(self) -> Sequence[float]:
        """The first value of each row that it settles."""
        return self.script.start if self.script else self.contract.start(self.theta)

    @property
    def script(self) -> Script | None:
        return self.ledger if isinstance(self.ledger, Script) else None

    @functools.cached_property
    def discount(self) -> float:
        """Of what it settles at maturity. A term sheet discounts its own payments."""
        return math.exp(-interest(self.theta, 0.0)) if self.theta["discount"] else 1.0

    def payoffs(self, state: Array) -> Array:
        """From its last state."""
        return self.discount * self._settle(state)

    def smoothed(self) -> "Trade":
        """With the same mean. It moves the paths, so it cannot share them."""
        if not (conditioned := self.contract.hints.conditioned):
            return self
        return replace(
            self, grid=self.grid._replace(conditioned=conditioned(self.theta, self.grid))
        )

    @functools.cached_property
    def ledger(self) -> Script | Observer:
        ledger = self.contract.ledger(self.theta, self.grid)
        if not (
            isinstance(ledger, Script) or (hasattr(ledger, "observe") and self.contract.settle)
        ):
            raise InputError(
                f"{self.contract.title} needs a ledger with `observe`, and a `settle`."
            )
        return ledger

    @functools.cached_property
    def _settle(self) -> Settle:
        if self.script:
            return self.script.settle
        assert self.contract.settle
        return self.contract.settle(self.theta)


def lay(
    process: Process, theta: Theta, book: Sequence[tuple[Contract, Theta]], refine: int = 1
) -> tuple[Stepper, list[Trade]]:
    """One grid for contracts on a market θ. Each has terms of its own, such as a maturity.

    A term sheet's are those that it has derived.
    """
    theta = process.derived(theta)
    book = [(contract, with_rate({**theta, **terms})) for contract, terms in book]
    schedules = [schedule_of(contract, own) for contract, own in book]
    bonds = [contract.maturities(own) for contract, own in book]
    dates = functools.reduce(merged, schedules)
    stepper, trades = process.law.stepper(theta, dates, np.concatenate(bonds), refine), []
    for (contract, own), schedule in zip(book, schedules, strict=True):
        steps = (places := stepper.places[locate_on(dates, schedule)])[-1]
        grid = stepper.times[: steps + 1], places, stepper.variances[:steps], np.zeros(steps, bool)
        trades.append(Trade(contract, own, Grid(*grid)))
    return stepper, trades


def schedule_of(contract: Contract, theta: Theta) -> Array:
    """Its dates. Any that were out of order would be missed."""
    dates = np.asarray(contract.dates(theta), float)
    if len(dates) < 2 or dates[0] or not (np.diff(dates) > 0).all():
        listed = np.array2string(dates, threshold=12, separator=", ")
        raise InputError(f"The dates of {contract.name} must start at 0 and rise, not {listed}.")
    if contract.settle and dates[-1] > theta["maturity"] + SAME_TIME:
        raise InputError(f"{contract.name} settles at maturity, so raise that to {dates[-1]:g}.")
    return dates
