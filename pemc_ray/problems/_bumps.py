"""A built-in's Greeks: each is a move of θ, with a bump on the problem's own scale."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from pemc_ray.core import Array, Greek, Problem, Theta
from pemc_ray.market import TODAY

if TYPE_CHECKING:
    from pemc_ray.sheets import Sheet

Changes: TypeAlias = Mapping[str, Any]

BASIS_POINT = 1e-4
#: A kink this many widths away no longer bends the value.
FAR = 8
# Bumps, in widths. A second difference sees only the paths that end within its bump of a kink.
_SLOPE, _CURVATURE = 0.007, 0.08
_FLOAT64 = 1e-15
# By order: central weights, and those for a move with no room below. Each errs as the bump squared.
_STENCILS = {
    1: ({1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}),
    2: ({1: 1.0, 0: -2.0, -1: 1.0}, {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0}),
}


@dataclass(frozen=True)
class Axis:
    """A way to move θ. Over a move of `width`, the value may stray far from a line."""

    move: Callable[[float], Changes]
    width: float
    #: The size of the numbers that float64 rounds on the way to a payoff.
    size: float
    #: How far θ can move down, and up.
    room: tuple[float, float] = (math.inf, math.inf)
    #: That of the parameter, of which an adjoint moves it by a tiny share. With 0 it has none.
    scale: float = 1.0

    def slope(
        self, unit: str, per: float = 1.0, parts: Mapping[str, float] | None = None
    ) -> "Bump":
        return self._bump(1, _SLOPE, unit, per, parts or {})

    def curvature(self, unit: str) -> "Bump":
        return self._bump(2, _CURVATURE, unit, 1.0, {})

    def stencil(self, order: int, bump: float) -> dict[float, float]:
        """The weight of the value at each move. Twice the bump has the same shape, and room too."""
        way = 1.0 if self.room[0] <= self.room[1] else -1.0
        weights = _STENCILS[order][bool(min(self.room) < 2 * bump)]
        return {way * k * bump: weight / (way * bump) ** order for k, weight in weights.items()}

    def largest(self, order: int) -> float:
        """The largest bump that has room."""
        return max(self.room) / (2 + 2 * order)

    def _bump(
        self, order: int, share: float, unit: str, per: float, parts: Mapping[str, float]
    ) -> "Bump":
        bump = min(share * self.width, self.largest(order))
        legs = [(per * weight, self.move(by)) for by, weight in self.stencil(order, bump).items()]
        error = _FLOAT64 * self.size * sum(abs(weight) for weight, _ in legs)
        return Bump(
            legs, unit, error=error, axis=self, order=order, bump=bump, per=per, parts=parts
        )


@dataclass(frozen=True, kw_only=True)
class Bump(Greek):
    """A derivative. Its legs are only a first try, and its `error` is float64's alone."""

    axis: Axis
    order: int
    bump: float
    per: float
    #: The weights of other Greeks of which it is the sum, if it is one.
    parts: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class Sum(Greek):
    """One that has no legs of its own."""

    parts: Mapping[str, float]


class Features(NamedTuple):
    """A recipe's X, from a path's shocks. Its first columns are projections on `directions`."""

    directions: Array
    #: None if its other columns are 0.
    of_shocks: Callable[[Array], Array] | None = None


@dataclass(eq=False, kw_only=True)
class Risks(dict[str, Greek]):
    """A trade's usual Greeks, with what else its risk needs."""

    #: The terms that stay put as the market moves, and those that a large move changes.
    held: Changes
    crossed: Callable[[Theta], Changes] = lambda theta: {}
    #: For all zero rates, and the last time on the curve that it needs.
    rates: Axis
    horizon: float
    #: The trade as a term sheet with slots, from θ with `held`, if it may have an adjoint.
    sheet: "Callable[[Theta], Sheet | None]"
    #: Those of the default recipe, given their definition, if they follow from that sheet's shocks.
    features: Callable[[str], Features] | None = None
    #: Families of Greeks that are made only when they are asked for.
    others: Mapping[str, Callable[[], Mapping[str, Greek]]] = field(default_factory=dict)


def time_decay(theta: Theta, held: Changes, first: float, end: float, size: float) -> Greek:
    """`first` is the first date that is random, and `end` is the last."""
    from pemc_ray.paths import PASSED, Passed

    unit = "per year that passes"
    if first <= 10 * TODAY:
        return Greek([], unit)
    # A curve's forwards jump at its points, so there time goes only forwards.
    room = (0.0 if theta.get("curve") else first), first
    return Axis(lambda by: {**held, PASSED: Passed(by, first)}, end, size, room, first).slope(unit)


def moved(problem: Problem, theta: Theta, changes: Changes) -> Theta:
    """Raises `InputError` if that is no valid θ."""
    values = {name: value for name, value in theta.items() if value is not None} | dict(changes)
    hidden = {
        name: values.pop(name) for name in changes if name.startswith("_") and name not in theta
    }
    return {**problem.theta(values), **hidden}
