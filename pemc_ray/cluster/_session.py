"""Starting Ray, or joining one that runs. Training and evaluation both come through here."""

import atexit
import contextlib
import logging
import os
import secrets
import site
import socket
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import ray

from pemc_ray.cluster import _internals
from pemc_ray.cluster._cores import usable_cores
from pemc_ray.cluster._sigterm import sigterm_kept
from pemc_ray.core import InputError, PemcError

_logger = logging.getLogger(__name__)

_REACH_SECONDS = 5
# The store holds only blocks in flight. Ray's default, a third of the memory, lets it fill up.
_OBJECT_STORE_BYTES = 512 * 2**20
# A private Ray has no dashboard, and gathering its figures would take time from the actors.
_NO_POLLING = {
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "REPORTER_UPDATE_INTERVAL_MS": "600000",
}
# Windows reads the second.
_HOMES = ("HOME", "USERPROFILE")
_embedded_job: str | None = None
# One for the process, since Ray keeps the first token that it reads.
_TOKEN = secrets.token_hex(32)


def is_embedded() -> bool:
    """Whether this Ray is the private one that `connect` started."""
    return ray.is_initialized() and job_id() == _embedded_job


def job_id() -> str:
    """Names this connection, which a restart of Ray changes."""
    context = ray.get_runtime_context()
    return f"{context.get_node_id()}/{context.get_job_id()}"


def connect(address: str | None = None) -> None:
    """Keep the current connection, or join a running cluster, or else start a private Ray."""
    if ray.is_initialized():
        joined = ray.get_runtime_context().gcs_address
        if address not in (None, "any", "auto", "local") and not _same(address, joined):
            raise InputError(f"This process is on the Ray at {joined}, so cannot join {address}.")
        return
    asked = os.environ.get("RAY_ADDRESS") if address in (None, "", "any") else address
    found = _internals.started_address() if asked in (None, "", "auto") else asked
    # `ray start` leaves its address in a file, which outlives a cluster that was killed.
    if asked != "local" and found and _listens(found):
        _join(found)
    elif asked and asked != "local":
        raise InputError(
            f"No Ray cluster answers at {asked} within {_REACH_SECONDS} s. Start one, correct "
            "the address, or leave it out to run on this machine."
        )
    else:
        _start_embedded()


def _same(address: str, other: str) -> bool:
    return bool(_listens(address) and _internals.canonical_address(address) == other)


def _listens(address: str) -> bool:
    host, _, port = address.rpartition(":")
    if "/" in host or not (host and port.isdigit() and int(port) < 2**16):
        raise InputError(f"Give Ray's address as HOST:PORT, auto or any, not {address!r}.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _REACH_SECONDS).close()
    except (OSError, UnicodeError):
        return False
    return True


def _join(address: str) -> None:
    _logger.info("Joining the Ray cluster at %s.", address)
    try:
        with _internals.without_retries():
            _init(address)
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        raise PemcError(f"Cannot join the Ray cluster at {address}: {error}") from error


def _start_embedded() -> None:
    """A Ray that listens on loopback, contacts nothing outside, and ends with this process."""
    global _embedded_job
    _logger.info("Starting Ray on this machine.")
    # Ray asks cloud metadata addresses where it is, unless its home holds a cluster file.
    home = tempfile.mkdtemp(prefix="pemc-ray-")
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    for_workers = dict.fromkeys(_HOMES, str(Path.home()))
    if sys.platform == "linux":
        for_workers["GLOO_SOCKET_IFNAME"] = "lo"
    private = {
        **dict.fromkeys(_HOMES, home),
        "PYTHONUSERBASE": site.getuserbase(),  # Where `pip install --user` puts Ray.
        "RAY_USAGE_STATS_ENABLED": "0",
        **_NO_POLLING,
        _internals.loopback_variable(): "0",
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN", _TOKEN),
    }
    with _internals.private_ray(home), _environment(private):
        _init(
            "local",
            num_cpus=usable_cores(),
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            runtime_env={"env_vars": for_workers},
        )
    # Handlers run last first, so this driver lets go of Ray before the reaper ends it.
    atexit.register(ray.shutdown)
    _embedded_job = job_id()


def _init(address: str, **options: object) -> None:
    # Standard output is for results alone.
    with contextlib.redirect_stdout(sys.stderr), _internals.without_uv(), sigterm_kept():
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)  # type: ignore[arg-type]


@contextlib.contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            os.environ.pop(name, None)
        os.environ.update(before)
