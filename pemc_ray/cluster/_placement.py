"""What a cluster has and can get, and whether its nodes all see a store."""

import contextlib
import functools
import logging
import math
import os
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from pemc_ray.cluster._session import connect, is_embedded, job_id
from pemc_ray.cluster._shipping import pack, unpack
from pemc_ray.core import InputError, PemcError
from pemc_ray.store import Folder

_logger = logging.getLogger(__name__)

# We ask for enough cores to end a job in about this time. A new node takes as long to start.
_TARGET_SECONDS = 60
# How long work may wait for its first place: on the nodes that are up, and for a new node.
_PATIENCE, _GROWING_PATIENCE = 60.0, 900.0
_QUIET_SECONDS, _REPORT_SECONDS = 15.0, 60.0
# The most CPUs to ask of an autoscaler whose limits we cannot read.
_UNKNOWN_CPUS = 1024
ADVICE = (
    "`ray status` shows whether other work holds the cluster, or a node fails to start, as it does "
    "past a cloud's quota."
)


@dataclass(frozen=True)
class Capacity:
    """Resources on live nodes, and the most that the autoscaler could bring."""

    cpus: int
    gpus: int
    max_cpus: int
    max_gpus: int

    @property
    def patience(self) -> float:
        can_grow = (self.max_cpus, self.max_gpus) != (self.cpus, self.gpus)
        return _GROWING_PATIENCE if can_grow else _PATIENCE

    def cpus_for(self, seconds: float) -> int:
        """Cores for this much work: all that are up, and more if the job repays them."""
        return min(max(self.cpus, math.ceil(seconds / _TARGET_SECONDS), 1), self.max_cpus)


def reach(address: str | None, workers: int | None) -> Capacity:
    """Connect to a cluster, and refuse one that could never hold `workers`."""
    connect(address)
    live = ray.cluster_resources()
    limits = {} if is_embedded() else _limits()
    cpus, gpus = int(live.get("CPU", 0)), int(live.get("GPU", 0))
    room = Capacity(cpus, gpus, max(cpus, limits.get("CPU", 0)), max(gpus, limits.get("GPU", 0)))
    if (workers or 1) > room.max_cpus:
        raise InputError(
            f"Cannot place {workers or 1} workers: the cluster can have at most "
            f"{room.max_cpus} CPUs. Ask for fewer workers, or use a larger cluster. If it can "
            "grow beyond that, give its limit in PEMC_MAX_CPUS."
        )
    return room


def _limits() -> dict[str, int]:
    """From the environment, else from the launcher's file. With neither, a job asks freely."""
    config = _autoscaling_config(job_id())
    limits = {"CPU": _UNKNOWN_CPUS} if config is None else limits_of(config)
    for resource in ("CPU", "GPU"):
        if (text := os.environ.get(name := f"PEMC_MAX_{resource}S")) is not None:
            if not text.isdigit():
                raise InputError(f"{name} must be a whole number, not {text!r}.")
            limits[resource] = int(text)
    return limits


def limits_of(config: Mapping[str, Any]) -> dict[str, int]:
    """The most CPUs, and the most GPUs, that a cluster file allows."""
    types, limits = config.get("available_node_types", {}), {}
    most = config.get("max_workers", 2)
    for resource in ("CPU", "GPU"):
        amounts = {name: t.get("resources", {}).get(resource, 0) for name, t in types.items()}
        total, room = amounts.get(config.get("head_node_type"), 0), most
        for name in sorted(amounts, key=amounts.__getitem__, reverse=True):
            default = 0 if name == config.get("head_node_type") else most
            nodes = min(types[name].get("max_workers", default), room)
            total, room = total + nodes * amounts[name], room - nodes
        limits[resource] = int(total)
    return limits


@functools.cache
def _autoscaling_config(_job: str) -> Mapping[str, Any] | None:
    """Ray tells of live nodes only, so we read the file that the head's autoscaler runs on.

    A cluster that cannot grow has a monitor with no file. A head with no monitor at all leaves
    scaling to something else, as on KubeRay, and that gives None.
    """
    port = ray.get_runtime_context().gcs_address.rpartition(":")[2]

    def read() -> Any:
        import psutil
        import yaml

        for process in psutil.process_iter(["cmdline"]):
            words = process.info["cmdline"] or ()
            flags = dict(word.partition("=")[::2] for word in words)
            is_monitor = any(Path(word).name == "monitor.py" for word in words)
            if is_monitor and flags.get("--gcs-address", "").endswith(f":{port}"):
                file = flags.get("--autoscaling-config")
                return yaml.safe_load(Path(file).expanduser().read_text()) if file else {}
        return None

    on_head = ray.remote(num_cpus=0, resources={"node:__internal_head__": 0.001})(read)
    config: Mapping[str, Any] | None = _answer(on_head.remote(), _PATIENCE, "the head node")
    return config


def require_shared(store: Folder, resources: Mapping[str, float], patience: float) -> None:
    """Refuse a store that some node cannot see, and a node whose code is not the driver's.

    The nodes that are up are asked, and so is one with `resources`, which may have to start.
    """
    if is_embedded():
        return
    name, stamp = f".probe-{secrets.token_hex(4)}", pack(None)

    def look() -> PemcError | None:
        try:
            unpack(stamp)
        except PemcError as error:
            return error
        with contextlib.suppress(PemcError):
            if store.read(name) is not None:
                return None
        return InputError(
            f"Not every node of the cluster can see the store {store}. Give an s3:// store that "
            "the nodes' role can reach, or a folder that every node mounts at the same path."
        )

    task = ray.remote(look)
    store.write(name, b"probe")
    try:
        for node in filter(lambda node: node["Alive"], ray.nodes()):
            there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=True)
            asked = task.options(num_cpus=0, scheduling_strategy=there).remote()
            _answer(asked, _PATIENCE, "a node")
        wanted = {"num_cpus": resources.get("CPU", 0), "num_gpus": resources.get("GPU", 0)}
        _answer(task.options(**wanted).remote(), patience, a_node_with(resources))
    finally:
        store.remove(name)


def a_node_with(resources: Mapping[str, float]) -> str:
    return f"a node with {' and '.join(f'{n:g} {name}' for name, n in resources.items())} free"


def why_no_gpus(room: Capacity, count: int, *, wait: bool) -> str | None:
    """The reason that `count` GPUs cannot be had, if they cannot. It may `wait` for new nodes."""
    if room.max_gpus < count:
        return f"the cluster can have only {room.max_gpus}, and {count} are needed"
    if not wait and ray.available_resources().get("GPU", 0) < count:
        return "none is free, and only device cuda waits for one"

    def ask() -> str | None:
        from pemc_ray.device import why_no_cuda

        return why_no_cuda()

    asked = ray.remote(num_cpus=0, num_gpus=1)(ask).remote()
    reason: str | None = _answer(asked, room.patience, a_node_with({"GPU": 1}))
    return reason


class Waiting:
    """Says now and then what a job is waiting for."""

    def __init__(self) -> None:
        self._said = -math.inf

    def report(self, what: str, waited: float) -> None:
        if waited > _QUIET_SECONDS and time.monotonic() - self._said > _REPORT_SECONDS:
            self._said = time.monotonic()
            _logger.info("Waiting for %s (%.0f s so far). %s", what, waited, ADVICE)


def _answer(question: Any, seconds: float, who: str) -> Any:
    """A task's result. If that is one of our errors, it is raised here, with no frames of Ray."""
    waiting, started = Waiting(), time.monotonic()
    while not ray.wait([question], timeout=1)[0]:
        if (waited := time.monotonic() - started) > seconds:
            ray.cancel(question)
            raise PemcError(f"No answer from {who} in {seconds:g} s. {ADVICE}")
        waiting.report(who, waited)
    try:
        answer = ray.get(question)
    except ray.exceptions.RayError as error:
        raise PemcError(f"A task failed on {who}. Is pemc-ray installed there? {error}") from error
    if isinstance(answer, PemcError):
        raise answer
    return answer
