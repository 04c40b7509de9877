"""Finding what a store holds, without needing the code of its problems."""

from collections.abc import Iterator
from typing import Any

from pemc_ray.core import DEFAULT_RECIPE, ModelError
from pemc_ray.problems import resolve
from pemc_ray.store._folder import Folder, Location, open_store
from pemc_ray.store._shelf import NAME, Shelf


def find_shelf(store: Location | None, problem: str, recipe: str | None) -> Shelf:
    """`problem` is a name in the store, or anything that `estimate` takes."""
    folder = open_store(store)
    name = problem if problem in _folders(folder) else resolve(problem).name
    return Shelf(folder, name, recipe or DEFAULT_RECIPE)


def find_shelves(store: Location | None, problem: str | None, recipe: str | None) -> list[Shelf]:
    """Every shelf that holds a version, or only those of a problem or a recipe."""
    folder = open_store(store)
    problems = [find_shelf(store, problem, recipe).problem] if problem else _folders(folder)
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
    return sorted(filter(NAME.fullmatch, names))
