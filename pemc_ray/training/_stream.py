"""Simulator actors, streaming Arrow blocks through Ray Data. A row is one θ with its paths."""

import contextlib
import dataclasses
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import ray.data

from pemc_ray.cluster import pack, unpack
from pemc_ray.core import PemcError
from pemc_ray.predictors import Block
from pemc_ray.store import from_column, to_column
from pemc_ray.training._plan import Plan
from pemc_ray.training._run_folder import RunFolder
from pemc_ray.training._simulate import Ticket, tickets, training_block

# Back-pressure: simulators wait once this much data waits for the trainers.
_BUFFER_BYTES = 96 * 2**20
_RETRIES = 3
_COLUMNS = ("inputs", "targets", "offset", "scale")


class Simulator:
    def __init__(self, plan: bytes, run: RunFolder) -> None:
        self._packed, self._run = plan, run
        self._plan: Plan | None = None

    def __call__(self, batch: pa.Table) -> Iterator[pa.Table]:
        try:
            self._plan = self._plan or unpack(self._packed)
            for row in batch.to_pylist():
                block = training_block(self._plan, Ticket(**row))
                columns = {f"context.{key}": values for key, values in block.context.items()}
                columns |= {name: getattr(block, name) for name in _COLUMNS}
                yield pa.table({name: to_column(values) for name, values in columns.items()})
        except PemcError as error:
            self._run.report_fault(error)
            raise


class Source:
    """Makes the dataset. Ray Train calls it again at each restart, and so gets fresh data."""

    def __init__(self, plan: Plan, run: RunFolder, simulators: int, cpus: float) -> None:
        self._plan, self._run, self._simulators, self._cpus = pack(plan), run, simulators, cpus

    def __call__(self) -> ray.data.Dataset:
        plan, saved = unpack(self._plan), self._run.checkpoint()
        blocks = max(plan.blocks - (saved.seen if saved else 0) // plan.block_rows, 1)
        rows = list(map(dataclasses.asdict, tickets(plan, self._run.next_start(), blocks)))
        # `from_items` needs no read task, which could wait for ever for a CPU.
        dataset = ray.data.from_items(rows, override_num_blocks=len(rows))
        dataset.context.enable_progress_bars = False
        dataset.context.execution_options = execution_options(self._simulators)
        # Small blocks are passed on at once, not gathered into large ones.
        dataset.context.target_max_block_size = 8 * 2**20
        # By default a block that crashes its actor runs for ever. Ray deprecates the only way to
        # say otherwise.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return dataset.map_batches(
                Simulator,
                fn_constructor_args=(self._plan, self._run),
                batch_size=None,
                batch_format="pyarrow",
                compute=ray.data.ActorPoolStrategy(size=self._simulators),
                num_cpus=self._cpus,
                max_task_retries=_RETRIES,
            )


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


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """We report progress and errors ourselves, without Ray's frames."""
    loggers = [logging.getLogger(name) for name in ("ray.data", "ray.train")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
