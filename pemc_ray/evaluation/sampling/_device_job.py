"""A job's draws as one program for a device. Tracing it needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.core import Array, BranchNetwork, Coupling, Network, Theta, lend
from pemc_ray.device import Program, Traced, traced_draw
from pemc_ray.evaluation.sampling._job import Job
from pemc_ray.evaluation.sampling._terms import Term
from pemc_ray.predictors import bind, read_architecture
from pemc_ray.store import Model

# The weights of a network's layers that one thread can hold. A larger one is for torch's products.
_MOST_WEIGHTS = 2**13


@dataclass(frozen=True, eq=False)
class DeviceJob:
    """The program's outputs are g, summed over the legs, and then each leg's X.

    Where the network is too large for the program, each leg's inputs take the place of g.
    """

    program: Program
    couplings: Sequence[Coupling]
    large_network: Network | BranchNetwork | None
    #: The number of outputs that come before X.
    leading: int


def trace(job: Job) -> DeviceJob:
    """Raises `TypeError` for a g that no device has, and whatever users' code raises."""
    if job.refinement:
        raise TypeError("a fit by adapt runs only on CPUs")
    large = _large_network(job.model) if isinstance(job.model, Model) else None
    couplings = [job.features.couple(lend(theta)) for _, theta in job.legs]
    xs = [traced_draw(coupling.features) for coupling in couplings]
    legs = list(zip(job.legs, couplings, xs, strict=True))
    if large:
        leading = [_inputs(coupling, x) for _, coupling, x in legs]
    else:
        leading = [sum(weight * _g(job, theta, *leg) for (weight, theta), *leg in legs)]
    count = sum(int(np.prod(each.shape)) for each in leading)
    return DeviceJob(Program.of([*leading, *xs]), couplings, large, count)


def _large_network(model: Model) -> Network | BranchNetwork | None:
    network = read_architecture(model.manifest.predictor)
    if not isinstance(network, Network | BranchNetwork):
        raise TypeError("its predictor is not a network")
    weights = sum(w.size for name, w in model.weights.items() if name.startswith("layers."))
    return network if isinstance(network, BranchNetwork) or weights > _MOST_WEIGHTS else None


def _inputs(coupling: Coupling, x: Any) -> Any:
    """The map gets a copy, since it may overwrite its argument."""
    return coupling.inputs(+x) if coupling.inputs else x


def _g(job: Job, theta: Theta, coupling: Coupling, x: Any) -> Array:
    if isinstance(model := job.model, Model):
        head = bind(read_architecture(model.manifest.predictor), model.weights, coupling.context)
        return head(_inputs(coupling, x)) * coupling.scale + coupling.offset
    assert model
    g = model(lend(theta), +x)
    if not isinstance(g, Traced) or g.shape != (1,):
        raise TypeError("g is not one number for each row of X")
    return g.astype(np.float64)


def why_not_on_a_device(job: Job, term: Term) -> str | None:
    if term.grouped:
        return "these draws are shared with other estimates"
    try:
        trace(job)
    except Exception as error:  # Users' own code may fail in any way.
        return needs_the_host(error)
    return None


def needs_the_host(error: Exception) -> str:
    return f"the draws or g need the host ({' '.join(str(error).split())[:80]})"
