"""The parameters of a swaption, and the checks between them."""

from pemc_ray.core import InputError, Parameter, Theta
from pemc_ray.market import curve_parameter, surface_parameter
from pemc_ray.problems._steps import require_steps

MAX_PAYMENTS = 1200
MOST_SIGMA = 0.5
MAX_GRID = 20_000_000

GAUSSIAN = (
    Parameter("expiry", 5.0, above=0, at_most=50, unit="years", doc="When the swap would start."),
    Parameter("tenor", 20.0, above=0, at_most=100, unit="years", doc="The swap's length."),
    Parameter("period", 1.0, above=0, unit="years", doc="Between fixed payments."),
    Parameter("side", "receiver", choices=("receiver", "payer"), doc="Of the fixed rate."),
    Parameter("notional", 100.0, above=0),
    Parameter(
        "strike",
        None,
        at_least=-1,
        at_most=1,
        unit="decimal",
        doc="The fixed rate. Default: exp(mean forward over the swap) - 1.",
    ),
    curve_parameter("Default: f(0,T) = f0 + curve_rise (1 - exp(-curve_speed T))."),
    Parameter("f0", 0.02, at_least=-1, at_most=1, unit="decimal"),
    Parameter("curve_rise", 0.03, at_least=-1, at_most=1, unit="decimal"),
    Parameter("curve_speed", 0.45, at_least=0, unit="1/year"),
    surface_parameter("maturity", "Default: σ(t,T) = sigma0 exp(-vol_decay (T - t))."),
    Parameter("sigma0", 0.02, at_least=0, at_most=MOST_SIGMA, unit="decimal/√year"),
    Parameter("vol_decay", 0.45, at_least=0, at_most=4, unit="1/year"),
    Parameter("steps_per_year", 52, at_least=1),
    Parameter("discount", True, doc="False leaves the payoff at expiry, as in the paper."),
)
SHIFTED = (
    *GAUSSIAN,
    Parameter("shift", 0.02, unit="decimal", doc="Volatility scales with f + shift."),
    Parameter("cap", 0.3, above=0, unit="decimal", doc="The most that f + shift counts for."),
)


def validate(theta: Theta) -> None:
    end, per_year = theta["expiry"] + theta["tenor"], theta["steps_per_year"]
    if (payments := theta["tenor"] / theta["period"]) > MAX_PAYMENTS:
        raise InputError(f"period makes {payments:,.0f} payments; the limit is {MAX_PAYMENTS:,}.")
    require_steps(end * per_year, "steps_per_year")
    if (points := theta["expiry"] * end * per_year**2) > MAX_GRID:
        raise InputError(
            f"steps_per_year makes a grid of {points:,.0f} forwards by steps, and the limit is "
            f"{MAX_GRID:,}. Use fewer steps."
        )
    if theta["curve"]:
        theta["curve"].discount(end)
