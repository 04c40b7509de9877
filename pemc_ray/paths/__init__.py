"""Where processes and contracts meet: what each provides, and the walk that joins them.

Start at `_process.py` and `_contract.py`.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.paths._contract import Contract, ContractHints, ContractTraining, Settle
    from pemc_ray.paths._growth import bend, carry, drops, growth, interest, with_ex_dates
    from pemc_ray.paths._lanes import Paths, Reads, bridge_minimum, split_price_shock
    from pemc_ray.paths._process import (
        Asset,
        Bumps,
        Dynamics,
        Errors,
        Law,
        Outline,
        Paper,
        Process,
        ProcessHints,
        ProcessTraining,
        Shift,
        Stepper,
        Today,
    )
    from pemc_ray.paths._script import Script
    from pemc_ray.paths._simulation import Simulation, direction_factors
    from pemc_ray.paths._sketch import (
        FORECASTS,
        MEMORIES,
        Foresight,
        Hedging,
        Sketch,
        rough_summary,
    )
    from pemc_ray.paths._statistics import Statistics
    from pemc_ray.paths._steps import (
        MAX_STEPS,
        PASSED,
        SAME_TIME,
        Grid,
        Passed,
        block_sums,
        locate_on,
        merged,
        remaining,
        require_steps,
        step_bias,
        subdivide,
        years_passed,
    )
    from pemc_ray.paths._surprises import (
        AA,
        AAA,
        AAB,
        AB,
        ABB,
        BB,
        KEPT,
        SURPRISES,
        A,
        B,
        normal_surprises,
    )
    from pemc_ray.paths._tails import (
        FURTHEST,
        HEAVY,
        NO_VOLATILITY,
        chance_beyond,
        lognormal_tail,
        reweighted,
    )
    from pemc_ray.paths._tape import COMBINED, FREE, WIDTH, Move, Pull, Request, Tape
    from pemc_ray.paths._trades import Trade, lay, schedule_of
    from pemc_ray.paths._walk import Saved, Stage, View, Walk, Walked, method

export_lazily(__name__)
