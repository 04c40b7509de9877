"""The predictor g: networks, forests and linear models, which are fitted and bound alike.

Torch loads only for a network that needs it.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.predictors._block import Block, Weights, as_context, restore_targets, standardise
    from pemc_ray.predictors._gains import gains, slopes
    from pemc_ray.predictors._hedge import first_sizes, hedge_code, hedge_layers, layer_shapes
    from pemc_ray.predictors._modules import (
        arguments,
        bind_on_device,
        build_module,
        full_precision,
        one_thread,
    )
    from pemc_ray.predictors._policy import (
        Rolled,
        assess,
        first_weights,
        read_out,
        roll_back,
        through,
    )
    from pemc_ray.predictors._predictor import (
        bind,
        describe_architecture,
        one_pass_fit,
        read_architecture,
    )
    from pemc_ray.predictors._recurrent import layout_of

export_lazily(__name__)
