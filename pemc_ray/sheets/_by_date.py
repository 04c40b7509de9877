"""A term sheet's payments date by date, and where it ends."""

import bisect
import collections
from collections.abc import Iterator

import numpy as np

from pemc_ray.core import Array
from pemc_ray.market import TODAY
from pemc_ray.sheets import _graph as graph
from pemc_ray.sheets._graph import ONE, ZERO, Term
from pemc_ray.sheets._sheet import Sheet
from pemc_ray.sheets._timeline import key

#: For each time: what is paid, its value today, whether the trade ends, and whether by exercise.
COLUMNS = _AMOUNT, _VALUE, _ENDING, _EXERCISE = range(4)


class ByDate:
    """The `terms` to sample on the `dates`, and the table that they make at the `times`."""

    def __init__(self, sheet: Sheet) -> None:
        cells = collections.defaultdict[tuple[float, int, int, int], list[Term]](list)
        for time, column, first, last, term in _entries(sheet):
            if key(time) >= 0 and term != ZERO:
                cells[key(time), column, first, last].append(term)
        self._cells, self.terms = list(cells), list(map(graph.total, cells.values()))
        self.times = sorted({time for time, *_ in cells})
        self.dates = sorted({node.time for node in graph.reached(self.terms)}) or [TODAY]

    def table(self, samples: Array, used: Array | int = 0) -> Array:
        """Of shape (times, columns, paths). `used` is the number of the right that each path uses,
        or the number of rights if it uses none."""
        found = np.zeros((len(self.times), len(COLUMNS), samples.shape[1]))
        for (time, column, first, last), row in zip(self._cells, samples, strict=True):
            counts = (first <= used) & (used <= last)
            found[bisect.bisect_left(self.times, time), column] += np.where(counts, row, 0)
        return found


def _entries(sheet: Sheet) -> Iterator[tuple[float, int, int, int, Term]]:
    """Each counts on the paths whose right's number is from the first that it gives to the last."""
    none, afters, alive = len(sheet.rights), [right.after for right in sheet.rights], ONE
    for number, payment in enumerate(sheet.payments):
        declined = bisect.bisect_right(afters, number)
        yield payment.time, _AMOUNT, declined, none, payment.amount
        yield payment.time, _VALUE, declined, none, payment.value
    for stop in sheet.stops:
        yield stop.time, _ENDING, stop.after, none, graph.subtract(alive, stop.alive)
        alive = stop.alive
    yield sheet.end, _ENDING, none, none, alive
    for number, right in enumerate(sheet.rights):
        terms = right.amount, right.value, right.alive, right.alive
        for column, term in zip(COLUMNS, terms, strict=True):
            yield right.time, column, number, number, term
