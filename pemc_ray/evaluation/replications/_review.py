"""Deciding which of a run's sources are not worth recording.

A draw costs little once its law's method is the real one again, so the sources of one law stop
together. Later replications keep their law whatever is decided, but the decision must not bias the
ones that made it. So each fold decides from the others alone, and a source stops only if all agree.
A replication so far keeps its control only if its own fold would have stopped nothing.
"""

import collections
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pemc_ray.core import Array
from pemc_ray.evaluation.replications._run import REVIEWS
from pemc_ray.fitting import FOLDS
from pemc_ray.recording import ALL, FLOATS, Layout, Replication

# A control must remove this share of some output's variance, about what recording adds to the time.
# The first review has little to go on, so it asks less, and acts only where recording costs much.
_LEAST, _LEAST_IF_COSTLY = 0.1, dict(zip(REVIEWS, (0.1, 0.25), strict=True))
# So many draws in a replication cost much. One law is to blame if it makes this share of them.
_MANY, _MOST = 1000, 0.8
# To open a source costs as much as this many draws.
_OPENING = 40


@dataclass(frozen=True)
class Verdict:
    #: The sources that are still to be read, and the laws that none of them needs.
    layout: Layout
    idle: frozenset[str]
    #: The replications so far that are to go without a control.
    withheld: Sequence[int] = ()


def review(
    before: Verdict,
    survey: Sequence[Replication],
    count: int,
    explains: Callable[[Layout], Iterable[Array]],
) -> Verdict:
    """`explains` gives for each output the share that each fold's fit on those sources removes."""
    layout, laws = before.layout, _laws(survey)
    least = _LEAST_IF_COSTLY[count] if is_costly(survey) else _LEAST
    draws = collections.Counter[str]()
    for source, length in zip(layout.sources, layout.lengths, strict=True):
        draws.update(dict.fromkeys(laws[source], length))
    if not draws or (count == REVIEWS[0] and not is_costly(survey)):
        return before
    # From the fewest sources to the most. Each fold takes the first that is good enough.
    choices, ((heaviest, most),) = [layout.only(()), layout], draws.most_common(1)
    light = layout.only([source for source in layout.sources if heaviest not in laws[source]])
    needed = np.zeros(FOLDS, int)
    if light.sources and most >= max(_MANY, _MOST * draws.total()):
        choices.insert(1, light)
    lighter = iter(explains(light))
    for whole in explains(layout):
        own = np.where(whole < least, 0, len(choices) - 1)
        if len(choices) > 2:
            own[(own > 0) & (1 - whole > (1 - least) * (1 - next(lighter)))] = 1
        if ((needed := np.maximum(needed, own)) == len(choices) - 1).all():
            break
    withheld = [i for i in range(count) if needed[i % FOLDS] < len(choices) - 1]
    chosen = choices[needed.max()]
    idle = before.idle if chosen is layout else unneeded(survey, chosen.sources)
    return Verdict(chosen, idle, sorted({*before.withheld, *withheld}))


def is_costly(survey: Sequence[Replication]) -> bool:
    orders = [each.trace.order for each in survey]
    return sum(len(o.marks) + _OPENING * len(o.sources) for o in orders) >= _MANY * len(orders)


def unneeded(survey: Sequence[Replication], kept: Sequence[str]) -> frozenset[str]:
    """The laws that no source in `kept` draws from. Python's own methods fall back on `FLOATS`."""
    if not kept:
        return frozenset({ALL})
    laws = _laws(survey)
    return frozenset({FLOATS}.union(*laws.values()).difference(*map(laws.__getitem__, kept)))


def _laws(survey: Sequence[Replication]) -> dict[str, set[str]]:
    laws = collections.defaultdict[str, set[str]](set)
    for replication in survey:
        for source, own in replication.trace.laws.items():
            laws[source].update(own)
    return laws
