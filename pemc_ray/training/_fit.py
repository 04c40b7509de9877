"""From a plan to weights, for each kind of predictor, on Ray or in this process."""

import contextlib
import functools
import logging
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pemc_ray.core import BranchNetwork, Network, PemcError
from pemc_ray.predictors import Block, Weights, predictor_of
from pemc_ray.store import Model
from pemc_ray.training._plan import Plan
from pemc_ray.training._run_folder import RunFolder
from pemc_ray.training._simulate import tickets, training_block

if TYPE_CHECKING:
    from pemc_ray.training._layout import Layout

_logger = logging.getLogger(__name__)


def fit(
    plan: Plan, validation: Block, run: RunFolder, layout: "Layout | None", parent: Model | None
) -> tuple[Weights, int]:
    """The weights, and the number of rows that they have seen. No layout means no Ray."""
    architecture, scales = plan.recipe.predictor, validation.standardisation()
    with contextlib.ExitStack() as stack:
        if layout:
            from pemc_ray.training._stream import Source, quiet, read_blocks

            source = Source(plan, run, layout.simulators, layout.cpus)
            stack.enter_context(quiet())
        if not isinstance(architecture, Network | BranchNetwork):
            # These are fitted in one pass, here, from the same stream.
            blocks = (
                read_blocks(source(), validation, plan.block_thetas, run)
                if layout
                else _local_blocks(plan, run)
            )
            solve = cast(Any, predictor_of(architecture)).fit
            return solve(
                architecture, _reported(blocks, plan, run), scales, plan.seed
            ), plan.samples

        from pemc_ray.training._descent import Descent, Lesson

        if getattr(architecture, "proxy", False) or getattr(architecture, "link", "") == "hinge":
            # The proxy and the hinge are in the targets' own units.
            scales |= {"centre.targets": np.zeros(1), "gain.targets": np.ones(1)}
        start = parent.weights if parent else scales
        sizes = (plan.samples, plan.batch_rows, plan.piece)
        lesson = Lesson(architecture, validation, start, bool(parent), *sizes, plan.seed, run)
        stack.enter_context(_watching(run))
        if layout:
            from pemc_ray.training._ray_train import train_on_ray

            train_on_ray(lesson, source, layout, plan.block_thetas)
        else:
            import torch

            with torch.random.fork_rng(devices=[]):
                Descent(lesson).run(_local_blocks(plan, run))
    if fault := run.fault():
        raise fault
    if not ((last := run.checkpoint()) and last.done):
        raise KeyboardInterrupt  # Ray Train returns quietly from a run that Ctrl-C has ended.
    return last.under("best."), last.seen


def _local_blocks(plan: Plan, run: RunFolder) -> Iterator[Block]:
    everything = tickets(plan, run.next_start(), plan.blocks)
    return filter(len, map(functools.partial(training_block, plan), everything))


def _reported(blocks: Iterator[Block], plan: Plan, run: RunFolder) -> Iterator[Block]:
    for index, block in enumerate(blocks, start=1):
        if index % max(plan.blocks // 5, 1) == 0:
            _logger.info("%3.0f%%  simulated", min(100 * index / plan.blocks, 100))
        yield block
    if fault := run.fault():
        raise fault


@contextlib.contextmanager
def _watching(run: RunFolder) -> Iterator[None]:
    """Log the progress that the first worker leaves in the run's folder."""
    done = threading.Event()

    def watch() -> None:
        shown, finished = "", False
        while not finished:
            finished = done.wait(1.0)
            with contextlib.suppress(PemcError):  # Training will meet the fault itself.
                if (progress := run.progress()) != shown:
                    _logger.info("%s", shown := progress)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
