"""Running the paper's networks, which only torch does."""

from pemc_ray.predictors._modules import bind_module as bind

__all__ = ["bind"]
