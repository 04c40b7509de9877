"""The GBM Asian, and the Heston autocall and barrier, in QuantArk.

Its Heston engines have no Asian or lookback, and its options have one asset.
"""

import dataclasses
import functools
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import numpy as np
from quantark.asset.equity.engine.mc import AsianOptionMCEngine
from quantark.asset.equity.engine.mc.snowball_vol_mc_engines import QESnowballMCEngine
from quantark.asset.equity.engine.pde.core.components import CrankNicolson
from quantark.asset.equity.engine.pde.snowball_vol_pde_solvers import HestonSnowballPDESolver
from quantark.asset.equity.param import MCParams, PDEParams
from quantark.asset.equity.product.option import AsianOption, create_standard_snowball
from quantark.montecarlo.qmc_qe_coupling import CoupledQESubstepDrawProvider
from quantark.param import ContinuousDividendYield, FlatRateCurve, FlatVolSurface, SpotQuote
from quantark.priceenv import PricingEnvironment
from quantark.util.enum import ObservationType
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
    dates, steps = (np.full(count, 1 / count) for count in (DATES, 2 * DATES))

    def run(paths: int) -> Run:
        bridged = CoupledQESubstepDrawProvider(paths, paths, dates, steps, role="fine")
        engine = QESnowballMCEngine(
            _HESTON,
            _scrambles(paths, 32),
            martingale_correction=True,
            method="randomized_quasi",
            substeps_per_interval=2,
            rqmc_affine_spot_factor=True,
            rqmc_qe_draw_provider=bridged,
        )
        return _one_scramble(engine, _autocall())

    run(256)  # It compiles.
    return time_to_reach(half_width, (run(2**power) for power in range(12, 17)))


def barrier_grid(half_width: float) -> Run:
    """Its snowball solver, without the damped steps that would follow each day's observation.

    With them, it converges far more slowly. So does its barrier solver, which is still 0.03 too
    high at 200×320×252. Its Monte Carlo engines need minutes.
    """
    undamped = PDEParams(stepper=CrankNicolson(event_damping_steps=0))
    grids = (100, 20, DAYS), (125, 20, DAYS), (150, 20, DAYS), (200, 40, DAYS)
    return coarsest(half_width, _CONVERGED_BARRIER, _on_grids(_barrier(), grids, undamped))


def _autocall() -> Any:
    """A snowball: with memory, and one barrier for both, all coupons are paid at the call."""
    return create_standard_snowball(
        SPOT,
        STRIKE,
        maturity=1.0,
        ko_barrier=SPOT,
        ko_rate=DATES * terms.COUPON / SPOT,
        num_observations=DATES,
        ki_barrier=terms.KNOCK_IN,
        ki_continuous=False,
        ki_observation_type=ObservationType.DISCRETE,
        ki_observation_dates=[1.0],
        include_principal=True,
        rebate_rate=0.0,
    )


def _barrier() -> Any:
    """A snowball with no principal, coupon or knock-in, whose rebate is the call."""
    note = create_standard_snowball(
        SPOT,
        STRIKE,
        maturity=1.0,
        ko_barrier=terms.BARRIER,
        ko_rate=0.0,
        num_observations=DAYS,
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


def _on_grids(note: Any, grids: Iterable[tuple[int, int, int]], params: Any) -> dict[str, Price]:
    """A grid counts prices, variances and time steps."""

    def price(grid: tuple[int, int, int]) -> float:
        solver = HestonSnowballPDESolver(_HESTON, params, *grid, v_drift_scheme="centered")
        return float(solver.price(note, _MARKET))

    return {f"grid {'×'.join(map(str, grid))}": functools.partial(price, grid) for grid in grids}


def _scrambles(paths: int, count: int) -> Any:
    """Each size has its own seeds, so that no run finds its points in the cache."""
    return MCParams(num_paths=paths, seed=paths, rqmc_min_batches=count, rqmc_max_batches=count)


def _one_scramble(engine: Any, product: Any) -> Run:
    """We charge for one scramble, as if it had known its error without the others."""
    value, seconds = once(lambda: engine.price(product, _MARKET))
    count = engine.params.rqmc_max_batches
    return Run(value, 1.96 * engine.get_last_std_error() * count**0.5, seconds / count)


ENTRIES = (
    Entry("gbm-asian", "Sobol", gbm_asian),
    Entry("heston-autocall", "finite differences", autocall_grid),
    Entry("heston-autocall", "8 QE steps, Sobol, Brownian bridge, conditioning", autocall_sobol),
    Entry("heston-barrier", "finite differences", barrier_grid),
)
