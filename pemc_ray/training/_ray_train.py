"""Running a lesson on Ray Train: one or more workers with DDP, each on its own shard."""

import os
import secrets
import signal
import tempfile
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray
import ray.train
import ray.train.torch
from ray.train.torch import config as torch_config
from ray.train.v2.api.config import FailureConfig

from pemc_ray.cluster import is_embedded
from pemc_ray.core import PemcError
from pemc_ray.training._descent import Descent, Lesson
from pemc_ray.training._stream import Layout, execution_options, read_blocks

_RESTARTS = 3


def train_on_ray(lesson: Lesson, blocks: Callable[[], Any], layout: Layout, thetas: int) -> None:
    """The result, or the fault, is left in the lesson's run folder."""
    folder = lesson.run.folder
    with tempfile.TemporaryDirectory() as meeting_place:
        trainer = ray.train.torch.TorchTrainer(
            work,
            train_loop_config={"lesson": ray.put(lesson), "thetas": thetas},
            torch_config=_OneMachine(folder=meeting_place) if is_embedded() else None,
            scaling_config=ray.train.ScalingConfig(
                num_workers=layout.trainers,
                use_gpu=layout.gpu,
                resources_per_worker={"GPU": 1} if layout.gpu else {"CPU": layout.cpus},
            ),
            datasets={"train": blocks},
            dataset_config=ray.train.DataConfig(
                execution_options=execution_options(layout.simulators), enable_shard_locality=False
            ),
            run_config=ray.train.RunConfig(
                # Resuming is by our checkpoint, whose format we can promise to keep.
                name=f"ray-{secrets.token_hex(4)}",
                storage_path=folder.path,
                storage_filesystem=folder.filesystem,
                failure_config=FailureConfig(_RESTARTS, controller_failure_limit=_RESTARTS),
            ),
        )
        _fit(trainer)


def _fit(trainer: ray.train.torch.TorchTrainer) -> None:
    handler = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit()
    except SystemExit:  # Ray Train turns Ctrl-C into an exit with code 0.
        raise KeyboardInterrupt from None
    except (ray.train.TrainingFailedError, ray.exceptions.RayError) as error:
        reason = str(error).strip().splitlines()[-1]
        raise PemcError(f"Training failed, also after {_RESTARTS} restarts: {reason}") from error
    finally:
        if handler and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


def work(config: dict[str, Any]) -> None:
    """One Train worker."""
    lesson: Lesson = ray.get(config["lesson"])
    shard = ray.train.get_dataset_shard("train")
    try:
        descent = Descent(lesson, ray.train.torch.get_device(), ray.train.torch.prepare_model)
        descent.run(read_blocks(shard, lesson.validation, config["thetas"], lesson.run))
    except PemcError as error:
        if isinstance(error.__cause__, OSError):  # The store may answer after a restart.
            raise
        lesson.run.report_fault(error)


@dataclass
class _OneMachine(torch_config.TorchConfig):
    """Workers meet through a file. Torch's usual meeting point listens on every address."""

    folder: str = ""

    @property
    def backend_cls(self) -> type:
        return _FileBackend


class _FileBackend(torch_config._TorchBackend):
    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        worker_group.execute(torch_config._set_torch_distributed_env_vars)
        options = {
            "backend": "nccl" if worker_group.get_resources_per_worker().get("GPU") else "gloo",
            "world_size": len(worker_group),
            "init_method": "file://" + os.path.join(backend_config.folder, secrets.token_hex(4)),
        }
        join = torch_config._setup_torch_process_group
        ranks = range(len(worker_group))
        ray.get(
            [worker_group.execute_single_async(r, join, world_rank=r, **options) for r in ranks]
        )
