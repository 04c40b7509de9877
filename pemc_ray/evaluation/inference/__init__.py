"""From moments to an interval and its warnings. Nothing here draws a sample."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.evaluation.inference._faults import THETAS, Check, compare
    from pemc_ray.evaluation.inference._means import Interval, Means, Part, Point, weighted_sum
    from pemc_ray.evaluation.inference._quantile import (
        MOST_ITEMS,
        Pool,
        TooManyItemsError,
        quantile_of,
    )
    from pemc_ray.evaluation.inference._report import Evidence, is_precise, report, result_of
    from pemc_ray.evaluation.inference._result import Result, Results, with_interval
    from pemc_ray.evaluation.inference._trial import Trial
    from pemc_ray.evaluation.inference._warnings import (
        ALL_ALIKE,
        FEW_PATHS,
        HANDFUL,
        INTERRUPTED,
        about_interval,
        about_ranges,
        too_few,
    )

export_lazily(__name__)
