"""A term sheet's payments date by date, and where it ends, on plain paths."""

import collections
from collections.abc import Callable

import numpy as np

from pemc_ray.core import Array, Rng
from pemc_ray.market import TODAY
from pemc_ray.sheets import _graph as graph
from pemc_ray.sheets._graph import ONE, ZERO, Term
from pemc_ray.sheets._sheet import Sheet
from pemc_ray.sheets._timeline import key


def by_date(sheet: Sheet) -> tuple[list[float], Callable[[Rng, int], Array]]:
    """The times at which it may pay or end, and `draw(rng, n)`, of shape (times, 3, n).

    For each time that has what is paid, today's value of that, and whether the trade ends then.
    """
    amounts, values, endings = (collections.defaultdict[float, list[Term]](list) for _ in range(3))
    for payment in sheet.payments:
        amounts[key(payment.time)].append(payment.amount)
        values[key(payment.time)].append(payment.value)
    alive = ONE
    for stop in sheet.stops:
        if key(stop.time) >= 0 and (ending := graph.subtract(alive, stop.alive)) != ZERO:
            endings[key(stop.time)].append(ending)
        alive = stop.alive
    endings[key(sheet.end)].append(alive)
    times = sorted({*amounts, *endings})
    outputs = [graph.total(table[time]) for time in times for table in (amounts, values, endings)]
    dates = sorted({node.time for node in graph.reached(outputs)}) or [TODAY]
    draw = sheet.sampler(dates, outputs)
    return times, lambda rng, n: np.reshape(draw(rng, n), (len(times), 3, n))
