"""What `check` finds, from samples that must have the same law."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pemc_ray.core import Array, differences

#: The chance that a sound problem fails. It is shared among the comparisons at every θ.
FALSE_ALARMS = 1e-3
_COMPARISONS = 7
THETAS = 3


@dataclass(frozen=True, kw_only=True)
class Check:
    """The outcome of `check`."""

    #: A sentence for each fault, which names the feature and θ.
    faults: tuple[str, ...]
    #: The size of the smallest sample. Smaller samples catch only larger faults.
    rows: int
    seed: int
    #: Of a function: each source of randomness, its usual number of draws, and for each output the
    #: share of the variance that it explains alone.
    sources: tuple[dict[str, Any], ...] = ()
    #: What went untested: a function's generators that no control can use, or a device's draws.
    warnings: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.faults


def compare(where: str, first: Array, second: Array, names: list[str]) -> Iterator[str]:
    found = differences(first, second, names, FALSE_ALARMS / (THETAS * _COMPARISONS))
    # A wrong margin upsets every pair that it is in, so pairs count only when margins agree.
    found = [difference for difference in found if len(difference.names) == 1] or found
    worst = {frozenset(difference.names): difference for difference in reversed(found)}
    for difference in sorted(worst.values(), key=lambda d: -d.size)[:5]:
        yield (
            f"The {difference.aspect} of {' and '.join(difference.names)} differs {where}, by "
            f"{difference.size:.1f} standard errors. Both must have exactly the same law."
        )
