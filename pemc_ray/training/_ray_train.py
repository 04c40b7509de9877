"""Running a lesson on Ray Train: one or more workers with DDP, each on its own shard."""

import contextlib
import secrets
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import ray
import ray.train
import ray.train.torch

from pemc_ray.cluster import (
    Waiting,
    a_node_with,
    got_sigterm,
    is_embedded,
    meeting_in,
    pack,
    unpack,
)
from pemc_ray.core import PemcError
from pemc_ray.fitting import Lesson
from pemc_ray.training._descent import descend
from pemc_ray.training._run_folder import RunFolder
from pemc_ray.training._stream import Layout, execution_options, read_blocks

_RESTARTS = 3
# Train counts each minute that it waits for a node as a failure, and never resets the count. This
# allows a quarter of an hour for the first node, and for each one that has to be replaced.
_WAITS = 15 * (_RESTARTS + 1)


def failure_config() -> ray.train.FailureConfig:
    waits = _RESTARTS if is_embedded() else _WAITS
    return ray.train.FailureConfig(_RESTARTS, controller_failure_limit=waits)  # type: ignore[call-arg]


def train_on_ray(
    lesson: Lesson,
    run: RunFolder,
    blocks: Callable[[], Any],
    layout: Layout,
    thetas: int,
    callbacks: Sequence[Any],
) -> None:
    """The result, or the fault, is left in the run's folder."""
    with tempfile.TemporaryDirectory() as meeting_place, _scratch() as scratch:
        trainer = ray.train.torch.TorchTrainer(
            work,
            train_loop_config={
                "lesson": ray.put((lesson, run)),
                "thetas": thetas,
                "code": pack(None),
                # A report waits for Train's controller to take it, so none is made for nobody.
                "reports": bool(callbacks),
            },
            torch_config=meeting_in(meeting_place) if is_embedded() else None,
            scaling_config=ray.train.ScalingConfig(
                num_workers=layout.trainers,
                use_gpu=layout.gpu,
                resources_per_worker=layout.resources,
            ),
            datasets={"train": blocks},
            dataset_config=ray.train.DataConfig(
                execution_options=execution_options(layout.simulators), enable_shard_locality=False
            ),
            run_config=ray.train.RunConfig(
                name=scratch.name,
                storage_path=str(scratch.parent),
                failure_config=failure_config(),
                callbacks=list(callbacks),
            ),
        )
        with _reporting_waits(layout):
            _fit(trainer)


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    """A folder for Train to make on this node. Its workers need none, as they report no checkpoint.

    Resuming is by our own checkpoint in the store, whose format we can promise to keep.
    """
    folder = Path(tempfile.gettempdir(), f"pemc-train-{secrets.token_hex(8)}")
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def _reporting_waits(layout: Layout) -> Iterator[None]:
    """Train waits in silence for a node that has gone."""
    done, ((name, amount),) = threading.Event(), layout.resources.items()

    def watch() -> None:
        waiting, since = Waiting(), time.monotonic()
        while not done.wait(5):
            if ray.cluster_resources().get(name, 0) >= amount * layout.trainers:
                since = time.monotonic()
            waiting.report(a_node_with(layout.resources), time.monotonic() - since)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _fit(trainer: ray.train.torch.TorchTrainer) -> None:
    handler = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit()
    except SystemExit as stop:  # Ray Train turns Ctrl-C into an exit, with code 0 or 1.
        raise stop if got_sigterm() else KeyboardInterrupt from None
    except (ray.train.TrainingFailedError, ray.exceptions.RayError) as error:
        reason = str(error).strip().splitlines()[-1]
        raise PemcError(f"Training failed, also after {_RESTARTS} restarts: {reason}") from error
    finally:
        if handler and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


def work(config: dict[str, Any]) -> None:
    """One Train worker."""
    lesson, run = ray.get(config["lesson"])
    shard = ray.train.get_dataset_shard("train")
    try:
        unpack(config["code"])
        blocks = read_blocks(shard, lesson.validation, config["thetas"], run)
        report = ray.train.report if config["reports"] else None
        device = ray.train.torch.get_device()
        descend(lesson, run, blocks, report, device=device, wrap=ray.train.torch.prepare_model)
    except PemcError as error:
        if isinstance(error.__cause__, OSError):  # The store may answer after a restart.
            raise
        run.report_fault(error)
