"""From a job to moments: its samplers, the terms made of them, and the work of one chunk."""

from pemc_ray.evaluation.sampling._job import Function, Job
from pemc_ray.evaluation.sampling._legs import Leg
from pemc_ray.evaluation.sampling._repeats import (
    CAUSE,
    ECHO,
    HEAD,
    echoes,
    has_own_noise,
    refuse_own_noise,
    refuse_repeats,
)
from pemc_ray.evaluation.sampling._samplers import Samplers
from pemc_ray.evaluation.sampling._terms import (
    PAYOFFS,
    SCRAMBLES,
    Integrand,
    Samples,
    Term,
    net_size,
    uncontrolled,
)
from pemc_ray.evaluation.sampling._worker import Worker
