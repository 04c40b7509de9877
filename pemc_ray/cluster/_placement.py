"""What a cluster has and can get, and whether its nodes all see a store."""

import functools
import math
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from pemc_ray.cluster._session import connect, is_embedded, job_id
from pemc_ray.core import InputError, PemcError
from pemc_ray.store import Folder

# We ask for enough cores to end a job in about this time. A new node takes as long to start.
_TARGET_SECONDS = 60
# How long work may wait for its first place: on the nodes that are up, and for a new node.
_PATIENCE, _GROWING_PATIENCE = 60.0, 900.0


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
    limits = {} if is_embedded() else limits_of(_autoscaling_config(job_id()))
    cpus, gpus = int(live.get("CPU", 0)), int(live.get("GPU", 0))
    room = Capacity(cpus, gpus, max(cpus, limits.get("CPU", 0)), max(gpus, limits.get("GPU", 0)))
    if (workers or 1) > room.max_cpus:
        raise InputError(
            f"Cannot place {workers or 1} workers: the cluster can have at most "
            f"{room.max_cpus} CPUs. Ask for fewer workers, or use a larger cluster."
        )
    return room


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
def _autoscaling_config(_job: str) -> Mapping[str, Any]:
    """Ray tells of live nodes only, so we read the file that the head's autoscaler runs on."""
    port = ray.get_runtime_context().gcs_address.rpartition(":")[2]

    def read() -> Any:
        import psutil
        import yaml

        for process in psutil.process_iter(["cmdline"]):
            flags = dict(word.partition("=")[::2] for word in process.info["cmdline"] or ())
            if "--autoscaling-config" in flags and flags.get("--gcs-address", "").endswith(port):
                return yaml.safe_load(Path(flags["--autoscaling-config"]).expanduser().read_text())
        return {}

    on_head = ray.remote(num_cpus=0, resources={"node:__internal_head__": 0.001})(read)
    return dict(_answer(on_head.remote(), _PATIENCE, "the head node"))


def require_shared(store: Folder, resources: Mapping[str, float], patience: float) -> bool:
    """Refuse a store that some node cannot see, and say whether `resources` come with CUDA.

    The nodes that are up are asked, and so is one with `resources`, which may have to start.
    """
    if is_embedded() and not resources.get("GPU"):
        return False
    name = f".probe-{secrets.token_hex(4)}"

    def look(gpu: bool) -> tuple[bool, bool]:
        try:
            seen = store.read(name) is not None
        except PemcError:
            seen = False
        return seen, gpu and has_cuda()

    task, gpus = ray.remote(look), resources.get("GPU", 0)
    store.write(name, b"probe")
    try:
        for node in filter(lambda node: node["Alive"], ray.nodes()):
            there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=True)
            asked = task.options(num_cpus=0, scheduling_strategy=there).remote(False)
            _require_seen(store, _answer(asked, _PATIENCE, "a node")[0])
        asked = task.options(num_cpus=resources.get("CPU", 0), num_gpus=gpus).remote(bool(gpus))
        seen, cuda = _answer(asked, patience, f"a node with {dict(resources)} free")
        _require_seen(store, seen)
    finally:
        store.remove(name)
    return bool(cuda)


def has_cuda() -> bool:
    """Whether Ray gave this worker a GPU, and torch can use it."""
    if not ray.get_gpu_ids():
        return False
    import torch

    return torch.cuda.is_available()


def _require_seen(store: Folder, seen: bool) -> None:
    if not seen:
        raise InputError(
            f"Not every node of the cluster can see the store {store}. Give an s3:// store that "
            "the nodes' role can reach, or a folder that every node mounts at the same path."
        )


def _answer(question: Any, seconds: float, who: str) -> Any:
    try:
        return ray.get(question, timeout=seconds)
    except ray.exceptions.GetTimeoutError:
        ray.cancel(question)
        raise PemcError(f"No answer from {who} in {seconds:g} s. See `ray status`.") from None
    except ray.exceptions.RayError as error:
        raise PemcError(f"A task failed on {who}. Is pemc-ray installed there? {error}") from error
