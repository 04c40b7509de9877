"""Processes for a price and for the forward curve. To add one, write its file."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.processes._basket import BASKET
    from pemc_ray.processes._correlation import (
        correlation_matrix,
        loadings,
        nearest_correlation,
        read_correlation,
    )
    from pemc_ray.processes._diffusion import DIVIDENDS, MOST_RATE, RATE, Diffusion
    from pemc_ray.processes._edges import beyond_edges
    from pemc_ray.processes._forward_curve import (
        DISCOUNT_CURVE,
        HJM_MARKET,
        LEVELS,
        MOST_DECAY,
        MOST_FACTORS,
        MOST_SIGMA,
        STILL,
        ForwardCurve,
        as_tuple,
        factor_count,
        log_discounts,
        require_grid,
        surfaces,
        validate_factors,
    )
    from pemc_ray.processes._gbm import GBM
    from pemc_ray.processes._heston import HESTON
    from pemc_ray.processes._hjm import HJM, SHIFTED_HJM
    from pemc_ray.processes._slv import SLV

export_lazily(__name__)
