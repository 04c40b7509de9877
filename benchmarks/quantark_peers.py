"""The GBM Asian, and the Heston autocall and barrier, in QuantArk.

Its Heston engines have no Asian or lookback, and its options have one asset.
"""

import contextlib
import dataclasses
import functools
import itertools
import json
import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any

import numpy as np
from quantark.asset.equity.engine.mc import AsianOptionMCEngine
from quantark.asset.equity.engine.mc.snowball_vol_mc_engines import QESnowballMCEngine
from quantark.asset.equity.engine.pde.core.components import CrankNicolson
from quantark.asset.equity.engine.pde.grid.config import GridConfig
from quantark.asset.equity.engine.pde.snowball_vol_pde_solvers import HestonSnowballPDESolver
from quantark.asset.equity.param import MCParams, PDEParams
from quantark.asset.equity.product.option import AsianOption, create_standard_snowball
from quantark.montecarlo.qmc_qe_coupling import CoupledQESubstepDrawProvider
from quantark.param import ContinuousDividendYield, FlatRateCurve, FlatVolSurface, SpotQuote
from quantark.priceenv import PricingEnvironment
from quantark.util.enum import ObservationType
from quantark.util.exceptions import ValidationError
from quantark.volmodels.heston import HestonParams

from benchmarks import peer_terms as terms
from benchmarks.peer_terms import DATES, DAYS, SPOT, STRIKE
from benchmarks.peer_timing import Entry, Price, Run, coarsest, once, scaled, time_to_reach

_MARKET = PricingEnvironment(
    FlatRateCurve(terms.RATE),
    datetime(2024, 1, 2),
    SpotQuote(SPOT),
    FlatVolSurface(terms.VOL),
    ContinuousDividendYield(0.0),
)
_HESTON = HestonParams(
    v0=terms.V0, kappa=terms.KAPPA, theta=terms.LONG_VARIANCE, sigma=terms.VOL_OF_VOL, rho=terms.RHO
)
# Its values on grids of 300×60×200 and 400×60×1008, which are too slow to repeat in each race.
_CONVERGED_AUTOCALL, _CONVERGED_BARRIER = 99.3699, 5.3287


def gbm_asian(half_width: float) -> Run:
    """This engine has neither a Brownian bridge nor a control. Its formulas are approximations."""
    option = AsianOption(STRIKE, maturity=1.0, num_observations=DAYS)
    engine = functools.partial(AsianOptionMCEngine, method="randomized_quasi")
    once(lambda: engine(_scrambles(256, 2)).price(option, _MARKET))  # It compiles.
    return scaled(half_width, _one_scramble(engine(_scrambles(2**15, 12)), option))


def autocall_grid(half_width: float) -> Run:
    """It refuses much fewer than 40 prices."""
    grids = (40, 8, 4), (40, 10, 8), (60, 12, 16), (80, 20, 32), (200, 50, 100)
    return coarsest(half_width, _CONVERGED_AUTOCALL, _on_grids(_autocall(), grids, PDEParams()))


def autocall_sobol(half_width: float) -> Run:
    """Two steps for each date, whose bias of about 0.005 is not counted. That of one is 0.02."""
    return _on_sobol_points(half_width, _autocall(), _HESTON, DATES, 2, range(12, 17))


def _on_sobol_points(
    half_width: float, note: Any, heston: Any, count: int, each: int, powers: range
) -> Run:
    """The note has `count` dates, with `each` steps from one to the next."""
    dates, steps = (np.full(n, note.maturity / n) for n in (count, each * count))

    def run(paths: int) -> Run:
        bridged = (
            CoupledQESubstepDrawProvider(paths, paths, dates, steps, role="fine")
            if each > 1
            else None
        )
        engine = QESnowballMCEngine(
            heston,
            _scrambles(paths, 32),
            martingale_correction=True,
            method="randomized_quasi",
            substeps_per_interval=each,
            rqmc_affine_spot_factor=each > 1,
            rqmc_qe_draw_provider=bridged,
        )
        return _one_scramble(engine, note)

    run(256)  # It compiles.
    return time_to_reach(half_width, (run(2**power) for power in powers))


def barrier_grid(half_width: float) -> Run:
    """Its snowball solver, without the damped steps that would follow each day's observation.

    With them, it converges far more slowly. So does its barrier solver, which is still 0.03 too
    high at 200×320×252. Its Monte Carlo engines need minutes.
    """
    undamped = PDEParams(stepper=CrankNicolson(event_damping_steps=0))
    grids = (100, 20, DAYS), (125, 20, DAYS), (150, 20, DAYS), (200, 40, DAYS)
    return coarsest(half_width, _CONVERGED_BARRIER, _on_grids(_barrier(), grids, undamped))


def _autocall(maturity: float = 1.0, dates: int = DATES) -> Any:
    """A snowball: with memory, and one barrier for both, all coupons are paid at the call."""
    return create_standard_snowball(
        SPOT,
        STRIKE,
        maturity=maturity,
        ko_barrier=SPOT,
        ko_rate=dates / maturity * terms.COUPON / SPOT,
        num_observations=dates,
        ki_barrier=terms.KNOCK_IN,
        ki_continuous=False,
        ki_observation_type=ObservationType.DISCRETE,
        ki_observation_dates=[maturity],
        include_principal=True,
        rebate_rate=0.0,
    )


def _barrier(dates: int = DAYS) -> Any:
    """A snowball with no principal, coupon or knock-in, whose rebate is the call."""
    note = create_standard_snowball(
        SPOT,
        STRIKE,
        maturity=1.0,
        ko_barrier=terms.BARRIER,
        ko_rate=0.0,
        num_observations=dates,
        ki_continuous=False,
        ki_observation_type=ObservationType.DISCRETE,
        ki_observation_dates=[1.0],
        include_principal=False,
        rebate_rate=0.0,
        call_rebate_enabled=True,
        call_strike=STRIKE,
        is_annualized=False,
    )
    note.barrier_config = dataclasses.replace(
        note.barrier_config, ki_barrier=None, ki_observation_dates=None
    )
    return note


def _on_grids(
    note: Any,
    grids: Iterable[tuple[int, int, int]],
    params: Any,
    heston: Any = _HESTON,
) -> dict[str, Price]:
    """A grid counts prices, variances and time steps."""

    def price(grid: tuple[int, int, int]) -> float:
        solver = HestonSnowballPDESolver(heston, params, *grid, v_drift_scheme="centered")
        try:
            return float(solver.price(note, _MARKET))
        except ValidationError:  # It refuses a grid that is too coarse for the market.
            return math.inf

    return {f"grid {'×'.join(map(str, grid))}": functools.partial(price, grid) for grid in grids}


def _scrambles(paths: int, count: int) -> Any:
    """Each size has its own seeds, so that no run finds its points in the cache."""
    return MCParams(num_paths=paths, seed=paths, rqmc_min_batches=count, rqmc_max_batches=count)


def _one_scramble(engine: Any, product: Any) -> Run:
    """We charge for one scramble, as if it had known its error without the others."""
    value, seconds = once(lambda: engine.price(product, _MARKET))
    count = engine.params.rqmc_max_batches
    return Run(value, 1.96 * engine.get_last_std_error() * count**0.5, seconds / count)


def on_a_market(
    market: Mapping[str, float], contract: str, half_width: float, converged: float, bias: float
) -> Iterator[tuple[str, Run]]:
    """Its paths take our steps. Its grids may err by our own step `bias` and the half-width."""
    names = {"v0": "v0", "kappa": "kappa", "theta": "long_variance", "sigma": "vol_of_vol"}
    heston = HestonParams(**{k: market[name] for k, name in names.items()}, rho=market["rho"])
    note, count, each = (
        (_autocall(1.5, 6), 6, 13) if contract == "autocall" else (_barrier(52), 52, 1)
    )
    yield "QE steps, Sobol", _on_sobol_points(half_width, note, heston, count, each, range(11, 14))
    sizes = (40, 10), (60, 12), (90, 16), (135, 24), (200, 32), (400, 40)
    grids, runs = [(n, m, count * math.ceil(n / 2.5 / count)) for n, m in sizes], []
    # By default it wants a spacing at barriers that only the last of these grids has.
    for damping, spacing in itertools.product(({}, {"event_damping_steps": 0}), (0.03, 0.1)):
        params = PDEParams(stepper=CrankNicolson(**damping), grid=GridConfig(eps_crit=spacing))
        with contextlib.suppress(ValueError):
            prices = _on_grids(note, grids, params, heston)
            runs.append(coarsest(half_width + abs(bias), converged, prices))
    if runs:
        yield "finite differences", min(runs, key=lambda run: run.seconds)


ENTRIES = (
    Entry("gbm-asian", "Sobol", gbm_asian),
    Entry("heston-autocall", "finite differences", autocall_grid),
    Entry("heston-autocall", "8 QE steps, Sobol, Brownian bridge, conditioning", autocall_sobol),
    Entry("heston-barrier", "finite differences", barrier_grid),
)


if __name__ == "__main__":
    print(json.dumps(list(on_a_market(*json.loads(sys.argv[1])))))
