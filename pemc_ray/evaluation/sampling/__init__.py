"""From a job to moments: its samplers, the terms made of them, and the work of one chunk."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.evaluation.sampling._dependence import about_dependence
    from pemc_ray.evaluation.sampling._device_job import needs_the_host, why_not_on_a_device
    from pemc_ray.evaluation.sampling._device_worker import DeviceWorker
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
    from pemc_ray.evaluation.sampling._samplers import Samplers, resolution_of, summed
    from pemc_ray.evaluation.sampling._terms import (
        PAYOFFS,
        SCRAMBLES,
        Integrand,
        Samples,
        Term,
        net_size,
        uncontrolled,
    )
    from pemc_ray.evaluation.sampling._worker import Tallier, Worker, batches, keep_freed_memory

export_lazily(__name__)
