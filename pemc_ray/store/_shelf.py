"""A shelf holds the versions of one problem and recipe, and says which of them is current.

    <store>/<problem>/<recipe>/versions/<version>/weights.safetensors, learning.json, manifest.json
    <store>/<problem>/<recipe>/history/<number>.<nonce>.<promote|rollback>.<version>

A version exists once its manifest does, and the manifest is written last. The current version is
what replaying the history leaves on top. No file is ever rewritten, so writers need no lock and
cannot undo each other's work.
"""

import datetime
import hashlib
import json
import re
import secrets
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import safetensors.numpy

from pemc_ray.core import (
    DEFAULT_RECIPE,
    VERSION,
    InputError,
    ModelError,
    PemcError,
    Problem,
    recipe_name,
    select_output,
)
from pemc_ray.problems import resolve
from pemc_ray.store._folder import Folder, Location, open_store
from pemc_ray.store._lock import is_held
from pemc_ray.store._model import FORMAT_VERSION, Manifest, Model, require_match

_WEIGHTS, _CURVE, _MANIFEST = "weights.safetensors", "learning.json", "manifest.json"
_NAME = re.compile(r"\w[\w.-]{0,99}")
_EVENT = re.compile(r"(\d+)\.\w+\.(promote|rollback)\.(.+)")
# An unfinished version that is this old has lost its publisher.
_ABANDONED_SECONDS = 3600


def require_name(kind: str, name: str) -> str:
    """`name`, if it is safe as the name of a folder."""
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InputError(f"A {kind} must be letters, digits, '-', '_' and '.', not {name!r}.")
    return name


@dataclass(frozen=True)
class Shelf:
    store: Folder
    problem: str
    recipe: str

    @property
    def folder(self) -> Folder:
        problem = require_name("problem's name", self.problem)
        return self.store / problem / require_name("recipe's name", self.recipe)

    def versions(self) -> list[str]:
        """Oldest first."""
        files = (self.folder / "versions").entries(recursive=True)
        return sorted(file.path.split("/")[-2] for file in files if file.base_name == _MANIFEST)

    def current(self) -> str | None:
        return next(reversed(self._promoted()), None)

    def publish(self, model: Model) -> Model:
        """Add `model` as a new version. It does not become current."""
        now = datetime.datetime.now(datetime.UTC)
        version = f"{now:%Y%m%d-%H%M%S}-{now.microsecond // 1000:03d}{secrets.token_hex(3)}"
        weights = safetensors.numpy.save({k: v.copy(order="C") for k, v in model.weights.items()})
        files = {_WEIGHTS: weights}
        if model.learning_curve:
            curve = {"format_version": FORMAT_VERSION, "checks": model.learning_curve}
            files[_CURVE] = json.dumps(curve).encode()
        stamps = {
            "version": version,
            "created": now.isoformat(timespec="seconds"),
            "package_version": VERSION,
            "checksums": {name: hashlib.sha256(data).hexdigest() for name, data in files.items()},
        }
        manifest = model.manifest.model_copy(update=stamps)
        manifest.checksums[_MANIFEST] = _checksum(manifest.model_dump(mode="json"))
        try:
            for name, data in files.items():
                self._home(version).write(name, data)
            self._home(version).write(_MANIFEST, manifest.model_dump_json(indent=2).encode())
        except BaseException:
            self._remove(version)
            raise
        return replace(model, manifest=manifest)

    def manifest(self, version: str) -> Manifest:
        if (text := self._home(version).read(_MANIFEST)) is None:
            known = ", ".join(self.versions()[-5:]) or "none"
            raise ModelError(f"{self.folder} has no version {version}. The latest are: {known}.")
        try:
            fields = json.loads(text)
            if (found := fields["format_version"]) > FORMAT_VERSION:
                raise ModelError(
                    f"Model {version} has format {found}, and this release reads formats up to "
                    f"{FORMAT_VERSION}. Upgrade pemc-ray."
                )
            if fields["checksums"].pop(_MANIFEST) == _checksum(fields):
                return Manifest.model_validate_json(text)
        except ModelError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError):
            pass
        raise self._damaged(version, _MANIFEST)

    def load(self, version: str | None = None) -> Model:
        if (version := version or self.current()) is None:
            recipe = "" if self.recipe == DEFAULT_RECIPE else f" --recipe {self.recipe}"
            raise ModelError(
                f"The store {self.store} has no {self.recipe} model for {self.problem}. "
                f"Run `pemc train {self.problem}{recipe}`, or give the right store."
            )
        manifest = self.manifest(version)

        def read(name: str) -> bytes:
            content = self._home(version).read(name) or b""
            if hashlib.sha256(content).hexdigest() != manifest.checksums.get(name):
                raise self._damaged(version, name)
            return content

        curve = json.loads(read(_CURVE))["checks"] if _CURVE in manifest.checksums else ()
        return Model(manifest, safetensors.numpy.load(read(_WEIGHTS)), tuple(curve))

    def promote(self, version: str) -> None:
        """Make a whole version current."""
        self.load(require_name("version", version))
        if version != self.current():
            self._record("promote", version)

    def rollback(self) -> str:
        """Make current the version that was current before, and return it."""
        if not (earlier := self._earlier()):
            raise ModelError(f"{self.folder} has no earlier version to roll back to.")
        self.load(earlier[-1])
        self._record("rollback", earlier[-1])
        return earlier[-1]

    def prune(self, keep: int) -> list[str]:
        """Remove versions until `keep` are left, and return those removed.

        Versions that no rollback can reach go first, and then the earliest champions. The current
        version, and the one that `rollback` would return to, always stay.
        """
        if keep < 0:
            raise InputError(f"keep must be at least 0, not {keep}.")
        versions, earlier, removed = self.versions(), self._earlier(), list[str]()
        once_current = {version for _, _, version in self._events()}
        place = {version: index for index, version in enumerate(earlier)}
        # While a nightly run goes on, the newest version may be a challenger that has yet to win.
        undecided = versions[-1:] if is_held(self.folder / "locks") else []
        for version in sorted(versions, key=lambda v: (place.get(v, -1), v in once_current)):
            if len(versions) - len(removed) <= keep:
                break
            # Asked each time, since a promotion may come at any moment.
            if version not in (self.current(), *self._earlier()[-1:], *undecided):
                self._remove(version)
                removed.append(version)
        for name in set((self.folder / "versions").names()) - set(self.versions()):
            written = self._home(name).times().values()
            if written and time.time() - max(written) > _ABANDONED_SECONDS:
                self._remove(name)
        return removed

    def _earlier(self) -> list[str]:
        """The versions that rollbacks would return to, the next one last."""
        promoted, kept = self._promoted(), set(self.versions())
        return [version for version in promoted if version in kept and version != promoted[-1]]

    def _home(self, version: str) -> Folder:
        return self.folder / "versions" / require_name("version", version)

    def _remove(self, version: str) -> None:
        self._home(version).remove(_MANIFEST)  # First, so that no reader finds half a version.
        (self.folder / "versions").remove(version)

    def _damaged(self, version: str, file: str) -> PemcError:
        return ModelError(
            f"Model {version} is damaged: {self._home(version)}/{file} fails its checksum. "
            "Restore it, run `pemc models rollback`, or train again."
        )

    def _events(self) -> list[tuple[int, str, str]]:
        matches = map(_EVENT.fullmatch, (self.folder / "history").names())
        return [(int(match[1]), match[2], match[3]) for match in matches if match]

    def _promoted(self) -> list[str]:
        stack: list[str] = []
        for _, action, version in self._events():
            if action == "rollback" and version in stack:
                while stack.pop() != version:
                    pass
            stack.append(version)
        return stack

    def _record(self, action: str, version: str) -> None:
        number = max((number for number, _, _ in self._events()), default=0) + 1
        name = f"{number:08d}.{secrets.token_hex(4)}.{action}.{version}"
        about = {"format_version": FORMAT_VERSION, "time": str(datetime.datetime.now(datetime.UTC))}
        (self.folder / "history").write(name, json.dumps(about).encode())


def load(
    problem: str | Problem,
    *,
    store: Location | None = None,
    recipe: str = DEFAULT_RECIPE,
    version: str | None = None,
    output: str | None = None,
) -> Model:
    """The current model of a problem and recipe, or the named version, checked for damage.

    `store` is a folder or an `s3://` address. By default it is `$PEMC_STORE`, else `./models`.
    `output` is as it was given to `train`.

    Returns:
        A `Model`, for `estimate(model=...)` or `train(warm_start=...)`.

    Raises:
        InputError: The problem, the recipe or the store's address is wrong.
        ModelError: The model is missing, damaged, or made for other features.
        PemcError: The store cannot be read.
    """
    problem = select_output(resolve(problem), output)
    problem.recipe(recipe := recipe_name(problem, recipe))
    model = Shelf(open_store(store), problem.name, recipe).load(version)
    require_match(model, problem)
    return model


def find_shelf(problem: str, store: Location | None, recipe: str | None) -> Shelf:
    """`problem` is a name in the store, or anything that `estimate` takes."""
    folder = open_store(store)
    name = problem if problem in _folders(folder) else resolve(problem).name
    if not recipe and (shelves := _folders(folder / name)) in (["hedge"], ["exercise"]):
        return Shelf(folder, name, shelves[0])
    return Shelf(folder, name, recipe or DEFAULT_RECIPE)


def find_shelves(problem: str | None, store: Location | None, recipe: str | None) -> list[Shelf]:
    """Every shelf that holds a version, or only those of a problem or a recipe."""
    folder = open_store(store)
    problems = [find_shelf(problem, store, recipe).problem] if problem else _folders(folder)
    found = [Shelf(folder, p, r) for p in problems for r in _folders(folder / p)]
    return [shelf for shelf in found if recipe in (None, shelf.recipe) and shelf.versions()]


def summaries(shelf: Shelf) -> Iterator[dict[str, Any]]:
    """A row for each version. A damaged one has None for its figures."""
    current = shelf.current()
    for version in shelf.versions():
        try:
            manifest = shelf.manifest(version)
        except ModelError:
            manifest = None
        yield {
            "problem": shelf.problem,
            "recipe": shelf.recipe,
            "version": version,
            "current": version == current,
            "samples": manifest and manifest.samples,
            "variance_ratio": manifest and manifest.metrics.variance_ratio,
        }


def _folders(parent: Folder) -> list[str]:
    names = (entry.base_name for entry in parent.entries() if not entry.is_file)
    return sorted(filter(_NAME.fullmatch, names))


def _checksum(fields: object) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()
