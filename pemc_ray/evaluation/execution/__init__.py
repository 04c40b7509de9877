"""Where chunks run: in this process, or on Ray actors."""

from pemc_ray.evaluation.execution._executor import Executor
