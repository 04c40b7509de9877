"""Simulator actors, streaming Arrow blocks through Ray Data. A row is one θ with its paths."""

import dataclasses
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
import ray.data

from pemc_ray.cluster import pack, reach, release_idle, require_shared, unpack, why_no_gpus
from pemc_ray.core import InputError, PemcError
from pemc_ray.evaluation import Options
from pemc_ray.predictors import Block
from pemc_ray.store import Folder, from_column, to_column
from pemc_ray.training._run_folder import RunFolder
from pemc_ray.training._simulate import Ticket, tickets, training_block
from pemc_ray.training._specification import Specification

_logger = logging.getLogger(__name__)

# About what a Train worker spends on a row. More simulators than it can keep up with would idle.
_TRAINER_COST = 1e-6
# Up to this many CPUs, simulators and Train workers share them, since each waits for the other.
_SMALL = 4
# Back-pressure: simulators wait once this much data waits for the trainers.
_BUFFER_BYTES = 96 * 2**20
_RETRIES = 3
_COLUMNS = ("inputs", "targets", "offset", "scale")


@dataclasses.dataclass(frozen=True)
class Layout:
    """How many Train workers and simulators a run gets, and what each holds."""

    trainers: int
    simulators: int
    #: CPUs for each simulator, and for each trainer that has no GPU.
    cpus: float
    gpu: bool

    @property
    def resources(self) -> dict[str, float]:
        """Of a Train worker. One with a GPU asks for no CPU, which its node might not offer."""
        return {"GPU": 1.0} if self.gpu else {"CPU": self.cpus}


def lay_out(
    stores: list[Folder], options: Options, row_cost: float, rows: int, *, network: bool
) -> Layout:
    """Connect, and refuse at once a run that could not be placed or could not reach a store."""
    room, trainers = reach(options.address, options.workers), options.workers or 1
    release_idle()
    useful = math.ceil(trainers * row_cost / _TRAINER_COST)
    simulators = min(useful, room.cpus_for(rows * row_cost))
    if room.max_cpus > max(_SMALL, trainers):
        simulators = min(simulators, room.max_cpus - trainers)
    cpus = min(math.floor(100 * room.max_cpus / (trainers + simulators)) / 100, 1.0)
    needed, gpu = options.device == "cuda", False
    if needed or (options.device == "auto" and room.max_gpus):
        reason = why_no_gpus(room, trainers, wait=needed) if network else "it is not a network"
        if reason and needed:
            raise InputError(f"This training cannot use a GPU: {reason}. Use device auto.")
        if not (gpu := not reason):
            _logger.info("No GPU is used: %s.", reason)
    layout = Layout(trainers, simulators, cpus, gpu)
    for store in stores:
        require_shared(store, layout.resources, room.patience)
    return layout


class Simulator:
    def __init__(self, spec: bytes, run: RunFolder) -> None:
        self._packed, self._run = spec, run
        self._spec: Specification | None = None

    def __call__(self, batch: pa.Table) -> Iterator[pa.Table]:
        try:
            self._spec = self._spec or unpack(self._packed)
            for row in batch.to_pylist():
                block = training_block(self._spec, Ticket(**row))
                columns = {f"context.{key}": values for key, values in block.context.items()}
                columns |= {name: getattr(block, name) for name in _COLUMNS}
                yield pa.table({name: to_column(values) for name, values in columns.items()})
        except PemcError as error:
            self._run.report_fault(error)
            raise


def stream_blocks(spec: Specification, run: RunFolder, layout: Layout) -> Callable[[], Any]:
    """What makes the dataset. Ray Train calls it again at each restart, and so gets fresh data."""
    packed = pack(spec)

    def make_dataset() -> ray.data.Dataset:
        spec, saved = unpack(packed), run.checkpoint()
        # Data that is kept for further epochs is lost in a restart, and must all be made again.
        used = saved.seen if saved and spec.epochs == 1 else 0
        blocks = max(spec.blocks - used // spec.block_rows, 1)
        rows = list(map(dataclasses.asdict, tickets(spec, run.next_start(), blocks)))
        # `from_items` needs no read task, which could wait for ever for a CPU.
        dataset = ray.data.from_items(rows, override_num_blocks=len(rows))
        dataset.context.enable_progress_bars = False
        dataset.context.execution_options = execution_options(layout.simulators)
        # Small blocks are passed on at once, not gathered into large ones.
        dataset.context.target_max_block_size = 8 * 2**20
        # By default a block that crashes its actor runs for ever. Ray deprecates the only way to
        # say otherwise.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return dataset.map_batches(
                Simulator,
                fn_constructor_args=(packed, run),
                batch_size=None,
                batch_format="pyarrow",
                compute=ray.data.ActorPoolStrategy(size=layout.simulators),
                num_cpus=layout.cpus,
                max_task_retries=_RETRIES,
            )

    return make_dataset


def execution_options(simulators: int) -> ray.data.ExecutionOptions:
    """Blocks keep their order, so a seed trains the same weights on any number of simulators."""
    memory = max(_BUFFER_BYTES, simulators * 16 * 2**20)
    limits = ray.data.ExecutionResources.for_limits(object_store_memory=memory)
    return ray.data.ExecutionOptions(resource_limits=limits, preserve_order=True)


def read_blocks(data: Any, like: Block, thetas: int, run: RunFolder) -> Iterator[Block]:
    """The blocks of a dataset or a shard. It ends early if a simulator has reported a fault."""
    try:
        for table in data.iter_batches(batch_size=thetas, batch_format="pyarrow"):
            context = {
                key: from_column(table[f"context.{key}"]).reshape(len(table), *values.shape[1:])
                for key, values in like.context.items()
            }
            inputs, targets, offset, scale = (from_column(table[name]) for name in _COLUMNS)
            yield Block(context, inputs.reshape(*targets.shape, -1), targets, offset, scale)
    except Exception:
        if not run.fault():
            raise
