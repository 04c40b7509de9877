"""Every use of Ray that is not its public interface. Check these first on a new version of Ray."""

import contextlib
import functools
import importlib
import os
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ray

from pemc_ray.cluster._reaper import reaping
from pemc_ray.core import PemcError

#: The versions that are tested, as in pyproject.toml.
VERSIONS = ">=2.56,<2.62"
_CONSTANTS, _SERVICES = "ray._private.ray_constants", "ray._private.services"
_PARAMETER = "ray._private.parameter"


def _private(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise PemcError(
            f"Ray {ray.__version__} lacks {module}.{name}, which pemc-ray needs. "
            f"Install ray{VERSIONS}."
        ) from error


@contextlib.contextmanager
def _replaced(module: str, name: str, value: object) -> Iterator[None]:
    before, owner = _private(module, name), importlib.import_module(module)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def without_retries() -> contextlib.AbstractContextManager[None]:
    """Ray would retry for many minutes if something other than Ray listens at an address."""
    return _replaced(_CONSTANTS, "NUM_REDIS_GET_RETRIES", 1)


def without_uv() -> contextlib.AbstractContextManager[None]:
    """Under `uv run`, Ray would upload the working folder and build each worker's environment anew.

    Every node has pemc-ray already, so that is done only if Ray's own variable asks for it.
    """
    name = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
    return _replaced(_CONSTANTS, name, name in os.environ and _private(_CONSTANTS, name))


@contextlib.contextmanager
def private_ray(folder: str) -> Iterator[None]:
    """A Ray that starts within this is on loopback, and leaves no process behind, nor `folder`."""
    settings = _private(_PARAMETER, "RayParams")
    # `ray start` has flags to leave out the autoscaler and the log monitor, but `ray.init` not.
    lean = functools.partial(settings, no_monitor=True, include_log_monitor=False)
    with (
        reaping(folder, _private(_SERVICES, "ConsolePopen")) as popen,
        _replaced(_SERVICES, "ConsolePopen", popen),
        _replaced(_CONSTANTS, "ENABLE_RAY_CLUSTER", False),
        _replaced(_PARAMETER, "RayParams", lean),
    ):
        yield


def loopback_variable() -> str:
    """At 0, it keeps Ray's own processes on loopback, as `private_ray` keeps this one."""
    return str(_private(_CONSTANTS, "ENABLE_RAY_CLUSTERS_ENV_VAR"))


def started_address() -> str | None:
    """Of a Ray that `ray start` has started on this machine."""
    address: str | None = _private(_SERVICES, "find_bootstrap_address")(None)
    return address


def canonical_address(address: str) -> str:
    return str(_private(_SERVICES, "canonicalize_bootstrap_address")(address))


def meeting_in(folder: str) -> Any:
    """A `TorchConfig` whose workers meet through a file. Torch's own way binds every address."""
    from ray.train.torch import TorchConfig

    names = "_TorchBackend", "_set_torch_distributed_env_vars", "_setup_torch_process_group"
    base, set_variables, join = (_private("ray.train.torch.config", name) for name in names)

    class FileBackend(base):  # type: ignore[misc, valid-type]
        def on_start(self, workers: Any, _: Any) -> None:
            workers.execute(set_variables)
            options = {
                "backend": "nccl" if workers.get_resources_per_worker().get("GPU") else "gloo",
                "world_size": len(workers),
                "init_method": "file://" + os.path.join(folder, secrets.token_hex(4)),
            }
            ranks = range(len(workers))
            ray.get([workers.execute_single_async(r, join, world_rank=r, **options) for r in ranks])

    @dataclass
    class OneMachine(TorchConfig):
        @property
        def backend_cls(self) -> type:
            return FileBackend

    return OneMachine()
