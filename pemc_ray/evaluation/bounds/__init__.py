"""The engine for a trade with a right of exercise. It bounds the price from both sides."""

from pemc_ray.evaluation.bounds._run import fitted_policy, retrace, run, step_bias
