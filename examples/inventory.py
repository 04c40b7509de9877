"""A warehouse's yearly cost, with features of known law: its demand in each quarter.

pemc check examples/inventory.py:problem
pemc estimate examples/inventory.py:problem --adapt --sweep reorder_at=60:140:10 --budget 5
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pemc_ray as pemc

QUARTERS, DAYS, LEAD_TIME, LOT = 4, 91, 5, 150


def markets(theta: Mapping[str, Any], rng: np.random.Generator, n: int) -> NDArray[Any]:
    """Each quarter's demand: Poisson, around a level that is itself uncertain."""
    level = theta["demand"] * rng.gamma(16, 1 / 16, (n, QUARTERS))
    return rng.poisson(DAYS * level)


def simulate(
    theta: Mapping[str, Any], rng: np.random.Generator, n: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Holding, ordering and lost-sales costs under a reorder-point policy."""
    quarters = markets(theta, rng, n)
    daily = rng.multinomial(quarters, np.full(DAYS, 1 / DAYS)).reshape(n, -1).T
    stock, due, cost = np.full(n, float(LOT)), np.zeros((LEAD_TIME, n)), np.zeros(n)
    for day, demand in enumerate(daily):
        stock += due[day % LEAD_TIME]
        due[day % LEAD_TIME] = 0
        lost, stock = np.maximum(demand - stock, 0), np.maximum(stock - demand, 0)
        orders = stock + due.sum(axis=0) <= theta["reorder_at"]
        due[day % LEAD_TIME] = LOT * orders
        cost += 0.05 * stock + 40 * orders + theta["penalty"] * lost
    return quarters, cost


problem = pemc.define(
    "inventory",
    [
        pemc.Parameter("demand", 20.0, range=(15, 25), at_least=0, unit="1/day"),
        pemc.Parameter("reorder_at", 100.0, range=(60, 140)),
        pemc.Parameter("penalty", 5.0, range=(2, 8), at_least=0, doc="For each lost sale."),
    ],
    simulate,
    features=[f"demand in quarter {quarter + 1}" for quarter in range(QUARTERS)],
    draw=markets,
    output="cost",
)
