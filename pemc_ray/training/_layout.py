"""How many simulators and Train workers a run gets, and what each holds."""

import math
from dataclasses import dataclass

from pemc_ray.cluster import capacity, connect, release_idle, require_shared
from pemc_ray.store import Folder

# About what a Train worker spends on a row. More simulators than it can keep up with would idle.
_TRAINER_COST = 1e-6
# Up to this many CPUs, simulators and Train workers share them, since each waits for the other.
_SMALL = 4


@dataclass(frozen=True)
class Layout:
    trainers: int
    simulators: int
    #: CPUs for each simulator, and for each trainer that has no GPU.
    cpus: float
    gpu: bool


def lay_out(
    stores: list[Folder], workers: int | None, address: str | None, row_cost: float, rows: int
) -> Layout:
    """Connect, and refuse at once a run that could not be placed or could not reach a store."""
    connect(address)
    release_idle()
    room, trainers = capacity(), workers or 1
    room.require(trainers)
    useful = math.ceil(trainers * row_cost / _TRAINER_COST)
    simulators = min(useful, room.cpus_for(rows * row_cost))
    if room.max_cpus > max(_SMALL, trainers):
        simulators = min(simulators, room.max_cpus - trainers)
    cpus = min(math.floor(100 * room.max_cpus / (trainers + simulators)) / 100, 1.0)
    # A Train worker with a GPU asks for no CPU, which its node might not offer.
    wanted = {"GPU": 1.0} if room.max_gpus >= trainers else {"CPU": cpus}
    cuda = [require_shared(store, wanted, room.patience) for store in stores]
    return Layout(trainers, simulators, cpus, all(cuda))
