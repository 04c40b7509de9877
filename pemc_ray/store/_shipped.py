"""The models that come with the package, in `shipped/`. `make models` trains them.

That folder has a store's layout but no history, so none of them is ever a champion.
"""

import dataclasses
import functools
import os
from collections.abc import Mapping
from pathlib import Path

from pemc_ray.core import Problem
from pemc_ray.problems import is_built_in
from pemc_ray.store._folder import open_store
from pemc_ray.store._model import Model, require_match
from pemc_ray.store._shelf import Shelf

SHIPPED = Path(__file__).with_name("shipped")
_PREFIX = "shipped-"


def shipped_models(problem: Problem) -> Mapping[str, Model]:
    """By recipe. There are none for a user's problem, or if `$PEMC_SHIPPED_MODELS` is 0."""
    wanted = is_built_in(problem) and os.environ.get("PEMC_SHIPPED_MODELS") != "0"
    models = _read(SHIPPED, problem.name) if wanted else {}
    for model in models.values():
        require_match(model, problem)
    return models


def is_shipped(model: object) -> bool:
    return isinstance(model, Model) and model.version.startswith(_PREFIX)


@functools.cache
def _read(folder: Path, problem: str) -> dict[str, Model]:
    store, models = open_store(folder), {}
    for recipe in (store / problem).names():
        shelf = Shelf(store, problem, recipe)
        for version in shelf.versions()[-1:]:
            model = shelf.load(version)
            manifest = model.manifest.model_copy(update={"version": _PREFIX + version})
            models[recipe] = dataclasses.replace(model, manifest=manifest)
    return models
