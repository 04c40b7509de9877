"""What a run in progress keeps in the store, so that a worker or a driver can take it up again.

<store>/<problem>/<recipe>/runs/<name>/settings.json, checkpoint.safetensors
"""

import contextlib
import hashlib
import json
import logging
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import safetensors.numpy

from pemc_ray.core import InputError, ModelError, PemcError, SimulationError
from pemc_ray.fitting import Checkpoint
from pemc_ray.store import Folder, Shelf

_logger = logging.getLogger(__name__)

#: Of the settings, and of a checkpoint. A checkpoint of format 1 has no checksum.
FORMAT_VERSION, CHECKPOINT_VERSION = 1, 2
_SETTINGS, _CHECKPOINT = "settings.json", "checkpoint.safetensors"
_PROGRESS, _FAULT, _CURVE = "progress.txt", "fault.txt", "learning.json"


@dataclass(frozen=True)
class RunFolder:
    shelf: Shelf
    name: str

    @property
    def folder(self) -> Folder:
        return self.shelf.folder / "runs" / self.name

    def settings(self) -> dict[str, Any] | None:
        if (text := self.folder.read(_SETTINGS)) is None:
            return None
        try:
            settings = dict(json.loads(text))
        except (ValueError, TypeError):
            raise self._damaged(_SETTINGS) from None
        self._require_format(settings.pop("format_version", 0), FORMAT_VERSION)
        return settings

    def begin(self, settings: Mapping[str, Any]) -> None:
        """Start the run, or make sure that the one which is resumed had the same settings."""
        settings = json.loads(json.dumps(settings))
        before = self.settings() or settings
        if changed := [key for key in settings if before.get(key) != settings[key]]:
            raise InputError(
                f"The run in {self.folder} began with {changed[0]} {before.get(changed[0])}, not "
                f"{settings[changed[0]]}. Repeat its settings, or give another run name."
            )
        text = json.dumps({"format_version": FORMAT_VERSION, **settings}, indent=2)
        self.folder.write(_SETTINGS, text.encode())
        self.folder.remove(_FAULT)

    @contextlib.contextmanager
    def resumable(self) -> Iterator[None]:
        """If the run fails, keep it only if it has a checkpoint to resume from."""
        try:
            yield
        except BaseException:
            with contextlib.suppress(PemcError):
                if self.checkpoint():
                    _logger.warning("To resume, run this again with --run-name %s.", self.name)
                else:
                    self.remove()
            raise

    def remove(self) -> None:
        (self.shelf.folder / "runs").remove(self.name)

    def next_start(self) -> int:
        """How often the run's data has been started before, counting this start for the next."""
        starts = self.folder / "starts"
        starts.write(str(start := len(starts.names())), b"started")
        return start

    def save(self, checkpoint: Checkpoint, progress: str) -> None:
        about = {name: value for name, value in vars(checkpoint).items() if name != "arrays"}
        about |= {"format_version": CHECKPOINT_VERSION, "sha256": _digest(checkpoint)}
        metadata = {"pemc": json.dumps(about)}
        # The library writes an array's memory as it lies, and reads it back in C's order.
        arrays = {name: array.copy(order="C") for name, array in checkpoint.arrays.items()}
        self.folder.write(_CHECKPOINT, safetensors.numpy.save(arrays, metadata))
        self.folder.write(_PROGRESS, progress.encode())

    def add_check(self, check: Mapping[str, float]) -> None:
        """After a restart, it takes the place of any checks that were lost with their weights."""
        checks = [*(c for c in self.learning_curve() if c["samples"] < check["samples"]), check]
        curve = {"format_version": FORMAT_VERSION, "checks": checks}
        self.folder.write(_CURVE, json.dumps(curve).encode())

    def learning_curve(self) -> tuple[dict[str, float], ...]:
        try:
            return tuple(json.loads(text)["checks"]) if (text := self.folder.read(_CURVE)) else ()
        except (ValueError, LookupError, TypeError):
            raise self._damaged(_CURVE) from None

    def checkpoint(self) -> Checkpoint | None:
        if (content := self.folder.read(_CHECKPOINT)) is None:
            return None
        try:
            arrays = safetensors.numpy.load(content)
            # The library gives metadata for files only. It stands in the JSON header.
            header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
            about = json.loads(header["__metadata__"]["pemc"])
            version, digest = about.pop("format_version"), about.pop("sha256", None)
        except (safetensors.SafetensorError, ValueError, KeyError, AttributeError):
            raise self._damaged(_CHECKPOINT) from None
        self._require_format(version, CHECKPOINT_VERSION)
        try:
            checkpoint = Checkpoint(**about, arrays=arrays)
        except TypeError:
            raise self._damaged(_CHECKPOINT) from None
        if (version > 1 or digest) and digest != _digest(checkpoint):
            raise self._damaged(_CHECKPOINT)
        return checkpoint

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """Log the progress that the first worker leaves here."""
        done = threading.Event()

        def watch() -> None:
            shown, finished = "", False
            while not finished:
                finished = done.wait(1.0)
                with contextlib.suppress(PemcError):  # Training will meet the fault itself.
                    if (progress := (self.folder.read(_PROGRESS) or b"").decode()) != shown:
                        _logger.info("%s", shown := progress)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()

    def report_fault(self, error: PemcError) -> None:
        """Leave word of an error that a retry would only meet again."""
        self.folder.write(_FAULT, f"{type(error).__name__}\n{error}".encode())

    def fault(self) -> PemcError | None:
        if (text := self.folder.read(_FAULT)) is None:
            return None
        name, _, message = text.decode().partition("\n")
        kinds = {kind.__name__: kind for kind in (InputError, ModelError, SimulationError)}
        return kinds.get(name, PemcError)(message)

    def _require_format(self, found: int, latest: int) -> None:
        if found > latest:
            raise ModelError(f"The run in {self.folder} is from a later release. Upgrade pemc-ray.")

    def _damaged(self, file: str) -> ModelError:
        return ModelError(f"{self.folder}/{file} is damaged. Give another run name.")


def _digest(checkpoint: Checkpoint) -> str:
    about = [checkpoint.seen, checkpoint.stale, checkpoint.best_loss, checkpoint.done]
    summed = hashlib.sha256(json.dumps(about).encode())
    for name, array in sorted(checkpoint.arrays.items()):
        summed.update(f"{name} {array.dtype.name} {list(array.shape)}".encode() + array.tobytes())
    return summed.hexdigest()
