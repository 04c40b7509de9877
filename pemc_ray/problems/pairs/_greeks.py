"""The Greeks of a contract or a term sheet on prices.

A value curves within a standard deviation of a kink in the payoff. So each bump is sized by how
far it moves the payoff, in those deviations.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from pemc_ray.core import Greek, Theta
from pemc_ray.market import raised
from pemc_ray.paths import SAME_TIME, Asset, Bumps, Shift, Simulation
from pemc_ray.problems._bumps import FAR, Axis, Changes, Risks, time_decay
from pemc_ray.processes import MOST_RATE
from pemc_ray.sheets import Sheet

# In log price. Float64 cannot resolve less than the first, and an exponential curves in the second.
_WIDTHS = (1e-7, 0.5)
# However far off a kink is, volatility itself may curve the value within this.
_SMILE = 0.01
_RARE = 2e-3


def greeks(simulation: Simulation) -> Risks:
    process, contract, given = simulation.process, simulation.contract, simulation.given
    # A term sheet may have changed how its basket is combined, for its hedge's sake.
    theta = process.derived(
        {**simulation.theta, **{p.name: given[p.name] for p in process.parameters}}
    )
    sketch, steps, discount = simulation.sketch, np.diff(simulation.times), simulation.discount
    spot, rate, maturity = theta["spot"], theta["rate"], theta["maturity"]
    shares = sketch.exposure / sketch.exposure.max() if sketch.exposure.any() else steps > 0
    deviation, clear = math.sqrt(shares**2 @ simulation.grid.variances), sketch.gap / FAR
    near = _width(max(deviation, min(clear, _SMILE)))
    smile = process.bumps.hold(theta)
    width = near if smile and not simulation.stepper.exact else _width(max(deviation, clear))
    unmoved = simulation.trade.payoffs(np.array(simulation.trade.start, np.float64)[:, None])[0]
    size = abs(unmoved) + discount * (2 * sketch.level + abs(sketch.scale))

    held, (low, high) = contract.hold(theta)
    held, layer = {**held, **smile}, _width(min(width, sketch.layer))
    # The rate moves the forward, and the discount factor too.
    reach = min(width / float(shares @ steps), _WIDTHS[1] / maturity, 1.0)
    reach = min(reach, max(sketch.rate_layer, _WIDTHS[0]))
    room = MOST_RATE + rate, MOST_RATE - rate
    rates = Axis(functools.partial(_with_rates, given), reach, size, room)

    def of_correlation(shift: Callable[[], Shift]) -> Greek | None:
        move, room = shift()
        # The value goes with the root of the room that is left.
        width = min(min(room) or max(room), 1.0)
        # At its limit a path moves as a root, too steeply for an adjoint.
        axis = Axis(move, width, size, room, min(*room, 1.0))
        return axis.slope("per unit of correlation") if width else None

    def of_pairs() -> dict[str, Greek]:
        found = {pair: of_correlation(shift) for pair, shift in correlations.items() if pair}
        return {f"correlation_{a}_{b}": greek for (a, b), greek in found.items() if greek}

    sheet, correlations = theta.get("sheet"), process.bumps.correlations(theta)
    found = Risks(
        held=held,
        crossed=lambda moved: contract.crossed(process.derived({**theta, **moved})),
        rates=rates,
        horizon=sheet.horizon if sheet else maturity,
        sheet=functools.partial(_with_slots, simulation),
        others={"correlation_pairs": of_pairs} if correlations else {},
    )
    for label, asset in _assets(process.bumps, theta).items():
        # A price moves by no larger a share than any one of its assets does.
        room = (spot - low) * (asset.spot / spot), (high - spot) * (asset.spot / spot)
        move = functools.partial(_bumped, asset, held)
        price = Axis(move, asset.spot * layer, size, room, asset.spot)
        found[f"delta{label}"] = price.slope("per unit of spot")
        found[f"gamma{label}"] = price.curvature("delta per unit of spot")
        if asset.shift_volatility:
            shift, room = asset.shift_volatility()
            volatility = Axis(shift, min(near / math.sqrt(shares**2 @ steps), 1.0), size, room)
            found[f"vega{label}"] = volatility.slope("per unit of volatility")
    found["rho"] = rates.slope("per unit of rate")
    first, end = (
        float(simulation.times[simulation.grid.places[1]]),
        sheet.end if sheet else maturity,
    )
    # With nothing left to fix, all that time does is to bring the payment nearer.
    found["theta"] = time_decay(theta, held, first if first > SAME_TIME else end, end, size)
    if correlations and (greek := of_correlation(correlations[()])):
        found["correlation"] = greek
    return found


def _with_slots(simulation: Simulation, theta: Theta) -> Sheet | None:
    process, contract = simulation.process, simulation.contract
    if not process.law.has_tape(theta):
        return None
    # Only bumps can draw paths wider to meet a far event, and can tell what it has at stake.
    odds = simulation.odds
    if odds.spread > 1 or any(stake and chance < _RARE for chance, stake in odds.rare()):
        return None
    if "sheet" in simulation.theta:
        own: Sheet = contract.derive(process, theta, False)["sheet"]
        return own.with_slots()
    if not (payoff := contract.payoff) or contract.bridged(theta) or not theta["discount"]:
        return None
    terms, derived = {p.name for p in contract.parameters}, process.derived(theta)
    market = {name: value for name, value in theta.items() if name not in terms}
    return Sheet(process, market, lambda m, _: payoff(m, derived), slots=True)


def _assets(bumps: Bumps, theta: Theta) -> dict[str, Asset]:
    """By the ending of their Greeks' names."""
    if bumps.assets:
        return {f"_{number}": asset for number, asset in enumerate(bumps.assets(theta), 1)}
    shift = bumps.shift_volatility and functools.partial(bumps.shift_volatility, theta)
    return {"": Asset(theta["spot"], lambda spot: {"spot": spot}, shift)}


def _with_rates(theta: Theta, by: float) -> Changes:
    if not (curve := theta["curve"]):
        return {"rate": theta["rate"] + by}
    return {"curve": raised(curve, by)}


def _bumped(asset: Asset, held: Changes, by: float) -> Changes:
    return {**held, **asset.at(asset.spot + by)}


def _width(wanted: float) -> float:
    return min(max(wanted, _WIDTHS[0]), _WIDTHS[1])
