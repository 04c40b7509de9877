"""The experiments of Li et al., arXiv:2412.11257, with the figures that its tables print."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Variant:
    label: str
    method: str
    recipe: str | None = None
    #: The paper's RMSE in each case, and its mean absolute error.
    rmse: tuple[float, ...] = ()
    mae: tuple[float, ...] = ()
    #: The low end of the cuts in RMSE that the paper reports.
    claimed: float | None = None
    #: The paper's own control variate: on independent paths, with a coefficient of 1.
    classical: bool = False


@dataclass(frozen=True, kw_only=True)
class Experiment:
    title: str
    problem: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    #: What differs between cases: "n", or a parameter.
    axis: str = "n"
    cases: tuple[int, ...]
    #: The n of each case, where the axis is a parameter.
    paths: int = 0
    repeats: int
    #: An n at which variances are known to within a percent or two.
    large: int = 2**18
    #: The first is the baseline.
    variants: tuple[Variant, ...]
    note: str = ""


_plain = functools.partial(Variant, "plain", "mc", None)
_paper = functools.partial(Variant, "paper", "pemc", "paper")
_TUNED = Variant("tuned", "pemc", "tuned")
_GEOMETRIC = Variant("geometric control", "cv", rmse=(0.0099, 0.0051, 0.0036), classical=True)
_ASIAN: dict[str, Any] = {
    "problem": "gbm-asian",
    "parameters": {"discount": False},
    "cases": (1000, 4000, 9000),
    "repeats": 300,
}


def _roots(*squares: float) -> tuple[float, ...]:
    return tuple(square**0.5 for square in squares)


EXPERIMENTS = {
    "gbm-asian": Experiment(
        title="Asian option under GBM",
        **_ASIAN,
        variants=(
            _plain((0.2376, 0.1173, 0.0854)),
            Variant("paper, 1 feature", "pemc", "paper", (0.1509, 0.0809, 0.0481), claimed=0.30),
            Variant(
                "paper, 14 features", "pemc", "paper-14", (0.0781, 0.0397, 0.0261), claimed=0.65
            ),
            _GEOMETRIC,
            _TUNED,
        ),
    ),
    "boost": Experiment(
        title="Boost PEMC on the geometric control",
        **_ASIAN,
        variants=(
            _GEOMETRIC,
            Variant("paper, Boost", "pemc", "paper-boost", (0.0065, 0.0031, 0.0021), claimed=0.35),
            _TUNED,
        ),
        note="The control runs as in the paper: on independent paths, with a coefficient of 1.",
    ),
    "slv": Experiment(
        title="Variance swap under stochastic local volatility",
        problem="slv-variance-swap",
        parameters={"discount": False, "scheme": "paper"},
        cases=(1000, 2000, 4000, 6000, 8000, 10000, 20000),
        repeats=200,
        variants=(
            _plain((0.0206, 0.0145, 0.0101, 0.0075, 0.0064, 0.0065, 0.0047)),
            _paper((0.0130, 0.0088, 0.0061, 0.0055, 0.0040, 0.0040, 0.0027), claimed=0.27),
            _TUNED,
        ),
        note="The paper does not state the scale of its payoff, so only the cuts compare.",
    ),
    "hjm": Experiment(
        title="Swaption under HJM",
        problem="hjm-swaption",
        parameters={"discount": False},
        cases=(1000, 3000, 5000, 7000, 9000, 11000),
        repeats=200,
        variants=(
            _plain((0.0096, 0.0062, 0.0048, 0.0039, 0.0035, 0.0029)),
            _paper((0.0055, 0.0028, 0.0024, 0.0019, 0.0018, 0.0015), claimed=0.45),
            _TUNED,
        ),
        note="The paper does not give its θ, so only the cuts compare. Ours is mid-range.",
    ),
    "ambulance": Experiment(
        title="Ambulance diversion",
        problem="ambulance-diversion",
        axis="threshold",
        cases=tuple(range(0, 41, 4)),
        paths=100,
        repeats=100,
        large=2**14,
        variants=(
            _plain(
                _roots(
                    10.974, 10.749, 10.882, 10.243, 9.777, 9.535, 9.291, 9.236, 9.212, 9.175, 9.174
                ),
                mae=(2.765, 2.751, 2.786, 2.638, 2.555, 2.497, 2.456, 2.445, 2.434, 2.427, 2.428),
            ),
            _paper(
                _roots(4.142, 3.899, 4.080, 3.609, 3.326, 3.266, 3.181, 3.192, 3.145, 3.120, 3.122),
                (1.587, 1.500, 1.554, 1.466, 1.422, 1.416, 1.394, 1.403, 1.392, 1.382, 1.376),
                claimed=0.38,
            ),
            _TUNED,
        ),
        note="The paper gives neither n, its repeats nor most inputs, so only the cuts compare.",
    ),
}
