"""Noticing a user's simulator whose paths depend on each other.

A regression across a batch, as Longstaff and Schwartz make, biases the mean by an amount that no
interval shows. So a probe keeps half of a batch's paths, draws the rest anew, and sees whether the
payoffs of those it kept have moved. It owes nothing to the run's seed.
"""

import contextvars
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pemc_ray.core import Array, Purpose, Rng, Sampler, SimulationError, Tally, stream
from pemc_ray.evaluation.sampling._legs import Leg
from pemc_ray.evaluation.sampling._repeats import echoes
from pemc_ray.problems import has_our_paths

_DEPENDENT = (
    "A path's payoff depends on the other paths of its batch, so the value may be biased and the "
    "interval wrong. The usual cause is a regression, a mean or a draw that they share. Fit any "
    "such thing beforehand, on other paths, and make each payoff a function of its own path."
)
# A payoff has moved if it changes by this share of their range, which is more than rounding.
_MOVED = 1e-4
# These methods of a generator give no number for each path.
_UNSPLICED = ("bit_generator", "spawn", "bytes", "shuffle", "permutation", "permuted")

#: The payoffs of one batch, with its second half as at first or drawn anew.
Batch = Callable[[bool], Array]


def about_dependence(leg: Leg, paths: int, tallies: Iterable[Tally]) -> list[str]:
    """The probe takes an eighth of a short run's paths, and a thirtieth of a longer one's."""
    if has_our_paths(leg.job.problem):
        return []
    # Twice an odd number is seldom also a number of steps.
    half = min(max(paths // 128, 48), paths // 32, 512) | 1
    shared = any(_share_noise(tally.heads) for tally in tallies)
    # In a new context, no batch is taken for one that another output has simulated.
    found = shared or (half > 4 and contextvars.Context().run(_depends, leg.payoffs, half))
    return [_DEPENDENT] * found


def _share_noise(heads: Sequence[Array]) -> bool:
    """Whether the values of one batch are correlated, as when they all take one random number."""
    rows = [head for head in heads if len(head) == len(heads[0])]
    return len(rows) > 1 and echoes(list(np.transpose(rows)))


def _depends(payoffs: Sampler[Array], half: int) -> bool:
    batch = (_of_normals if payoffs.from_normals else _of_generator)(payoffs, half)
    try:
        with np.errstate(all="ignore"):
            first = batch(False)
            moved = np.abs(batch(True) - first)[:half] > _MOVED * np.ptp(first)
            if not moved.any():
                return False
            # Sound paths may take their numbers from one pool in turn. Then the first ones stay,
            # and all the later ones move.
            start = int(moved.argmax())
            in_turn = not payoffs.from_normals and start * moved[start:].mean() > 4
            return not in_turn and np.array_equal(batch(False), first)
    except (SimulationError, _OutOfStep):  # The run will meet any real fault itself.
        return False


def _of_normals(payoffs: Sampler[Array], half: int) -> Batch:
    z = _rng(0).standard_normal((3 * half, payoffs.normals), dtype=np.float32)

    def batch(anew: bool) -> Array:
        assert payoffs.from_normals
        rows = np.concatenate([z[:half], z[2 * half :] if anew else z[half : 2 * half]])
        return np.array(payoffs.from_normals(np.asfortranarray(rows), _rng(1)), np.float64)

    return batch


class _OutOfStep(BaseException):
    """The simulator asked for other draws than before, so we cannot tell whose they are."""


def _of_generator(payoffs: Sampler[Array], half: int) -> Batch:
    """An array of draws is taken to hold a path at each place of the axis that is as long."""
    earlier: list[tuple[str, Any]] = []

    def batch(anew: bool) -> Array:
        source, calls, made = _rng(2 + anew), iter(earlier), []

        def draw(name: str, *arguments: Any, **keywords: Any) -> Any:
            drawn = getattr(source, name)(*arguments, **keywords)
            if anew:
                drawn = _spliced(next(calls, ("", None)), name, drawn, half)
            made.append((name, drawn.copy() if isinstance(drawn, np.ndarray) else drawn))
            return drawn

        values = np.array(payoffs.draw(_diverted(_rng(1), draw), 2 * half), np.float64)
        if anew and len(made) != len(earlier):
            raise _OutOfStep
        earlier[:] = made
        return values

    return batch


def _spliced(earlier: tuple[str, Any], name: str, drawn: Any, half: int) -> Any:
    """`drawn`, with what the first half of the paths had before. So has all that is no path's."""
    before, shape = earlier[1], np.shape(drawn)
    if earlier[0] != name or np.shape(before) != shape or shape.count(2 * half) > 1:
        raise _OutOfStep
    if not isinstance(drawn, np.ndarray):
        return before
    kept = tuple(slice(half if length == 2 * half else None) for length in shape)
    drawn[kept] = before[kept]
    return drawn


def _diverted(rng: Rng, draw: Callable[..., Any]) -> Rng:
    """A generator whose laws call `draw` with their names."""

    def law(name: str) -> Callable[..., Any]:
        return lambda _, *arguments, **keywords: draw(name, *arguments, **keywords)

    names = (name for name in dir(rng) if not name.startswith("_") and name not in _UNSPLICED)
    return type("Generator", (type(rng),), {name: law(name) for name in names})(rng.bit_generator)  # type: ignore[no-any-return]


def _rng(index: int) -> Rng:
    return stream(0, Purpose.PROBE, index)
