"""The result of an estimate."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pemc_ray.core import briefly, counted, frame_of, with_ends, with_error

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("value", "std_error", "ci_low", "ci_high", "unit", "method", "paths", "seed")


@dataclass(frozen=True, kw_only=True)
class Result:
    """An unbiased estimate of a mean, with its interval and how it was made.

    The same problem, parameters and model, with this `seed`, `method`, `recipe`, `paths` and
    `draws`, give the same value again, however the run was sized.
    """

    value: float
    std_error: float
    ci_low: float
    ci_high: float
    confidence: float
    #: The method that ran, never "auto".
    method: str
    paths: int
    #: Cheap draws of the features. Only "pemc" makes any, and not with a hedge.
    draws: int
    seconds: float
    seed: int
    #: The recipe and the stored model that "pemc" used.
    recipe: str | None = None
    model_version: str | None = None
    #: The coefficient a, and the correlation ρ of the payoff with its control.
    coefficient: float | None = None
    rho: float | None = None
    #: The cost of a draw over the cost of a path.
    cost_ratio: float | None = None
    #: The nominal gain: variance × time of plain Monte Carlo over that of this run. Its times are
    #: nominal costs of the samples, without set-up, so a measured gain can be several times less.
    gain: float | None = None
    #: With `check_steps`: the estimated time-step bias in `value`, and its standard error.
    step_bias: float | None = None
    step_bias_error: float | None = None
    #: Of a swaption's price: the normal volatility that it implies.
    implied_vol: float | None = None
    #: With a right of exercise: estimates of the two bounds on the price. `value` is their
    #: midpoint, and the interval holds the true price.
    lower: float | None = None
    upper: float | None = None
    #: Which quantile `value` is, if it is not a mean. Its interval may be lopsided.
    quantile: float | None = None
    #: Of a Greek: its unit, and how it was taken. That is "adjoint", "bump", or "adjoint and bump"
    #: where only the payoff's jumps were spread over a width.
    unit: str = ""
    derivative: str = ""
    #: Reasons for doubt. An ordinary run has none.
    warnings: tuple[str, ...] = ()
    #: What was chosen, and what else is on offer.
    notes: tuple[str, ...] = ()
    #: The values that were priced, defaults included, as plain data.
    terms: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    #: Where each came from: "given", "default", "the sweep" or a parameter file's name.
    origins: dict[str, str] = field(default_factory=dict, repr=False, compare=False)

    @property
    def half_width(self) -> float:
        return (self.ci_high - self.ci_low) / 2

    def __repr__(self) -> str:
        value = f"{with_interval(self)} {self.unit}".strip()
        parts = f"{value} at {100 * self.confidence:g}%", self.method, counted(self.paths, "path")
        return briefly("Result", *parts, f"seed {self.seed}", warnings=len(self.warnings))


def with_interval(result: Result) -> str:
    if result.quantile:
        return with_ends(result.value, result.ci_low, result.ci_high)
    return with_error(result.value, result.half_width)


class Results(dict[str, Result]):
    """Greeks or outputs, by name."""

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each name."""
        return frame_of(
            {k: getattr(result, k) for k in _COLUMNS} | {"warnings": " ".join(result.warnings)}
            for result in self.values()
        ).set_axis(list(self))
