"""`train`: the one verb of training."""

import contextlib
import dataclasses
import logging
import secrets
import time
from collections.abc import Mapping
from typing import Any

from pemc_ray.core import (
    DEFAULT_RECIPE,
    InputError,
    ModelError,
    PemcError,
    Problem,
    Purpose,
    Ranges,
    as_json,
    resolve_seed,
    training_ranges,
    whole,
)
from pemc_ray.evaluation import Options, require_sound
from pemc_ray.predictors import Block, describe_architecture
from pemc_ray.problems import is_built_in, resolve
from pemc_ray.store import (
    Features,
    Folder,
    Location,
    Manifest,
    Model,
    Shelf,
    open_store,
    read_samples,
    require_match,
    require_name,
    sample_files,
)
from pemc_ray.training._fit import fit
from pemc_ray.training._plan import Plan
from pemc_ray.training._run_folder import RunFolder
from pemc_ray.training._validation import costs, metrics, predictions, unseen

_logger = logging.getLogger(__name__)

_LEAST_SAMPLES = 100


def train(
    problem: str | Problem,
    *,
    store: Location | None = None,
    recipe: str = DEFAULT_RECIPE,
    samples: int | None = None,
    ranges: Ranges | None = None,
    parameters: Mapping[str, Any] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    address: str | None = None,
    run_name: str | None = None,
    warm_start: Model | None = None,
    recorded: Location | None = None,
    promote: bool = True,
) -> Model:
    """Train a predictor on Ray, and add it to the store as a new version.

    Args:
        problem: A built-in's name, `file.py:name`, `module:name`, or a `Problem`.
        store: A folder or an `s3://` address. By default `$PEMC_STORE`, else `./models`.
        samples: Paths to simulate. By default the recipe's number.
        ranges: Training ranges, as `{name: (low, high)}`, in place of the recipe's.
        parameters: Values to hold fixed.
        seed: By default a fresh one, which the manifest records.
        workers: Train workers, 1 by default. Simulators take the other CPUs. 0 uses no Ray.
        address: Of a running Ray cluster.
        run_name: An unfinished run of this name is resumed.
        warm_start: A network to start from.
        recorded: A folder of samples that `estimate` has recorded, to mix in.
        promote: Whether the new version becomes current.
    """
    started, problem = time.perf_counter(), resolve(problem)
    workers = Options(workers=workers, address=address).workers
    shelf = Shelf(open_store(store), problem.name, recipe)
    plan = make_plan(problem, recipe, samples, ranges, parameters, seed)
    name = require_name("run name", run_name or f"run-{secrets.token_hex(4)}")
    run = RunFolder(shelf.folder / "runs" / name)
    if seed is None and (before := run.settings()):
        plan = dataclasses.replace(plan, seed=before["seed"])
    if recorded is not None:
        plan = _with_recorded(plan, open_store(recorded) / problem.name / recipe)
    if warm_start:
        _require_parent(warm_start, plan)
    shelf.store.require_writable()
    if not is_built_in(problem):
        require_sound(problem, recipe, plan.seed, plan.ranges, plan.fixed)

    validation, row_cost = unseen(plan, Purpose.VALIDATE, workers, address)
    layout = None
    if workers != 0:
        from pemc_ray.training._layout import lay_out

        stores = [shelf.store, *(plan.recorded[:1] if plan.recorded else ())]
        layout = lay_out(stores, workers, address, row_cost, plan.samples)
    settings = _settings(plan, validation, warm_start)
    run.begin(settings)
    saved = run.checkpoint()
    _logger.info(
        "%s run %s: %s samples of %s.",
        *("Resuming" if saved else "Starting", name, f"{plan.samples:,}", problem.name),
    )
    try:
        weights, seen = fit(plan, validation, run, layout, warm_start)
        outputs = predictions(plan.recipe.predictor, weights, validation)
        settings["samples"] = seen
        manifest = Manifest(
            **settings,
            metrics=metrics(validation, outputs),
            costs=costs(plan, weights),
            training_seconds=round(time.perf_counter() - started, 1),
        )
        model = shelf.publish(Model(manifest, weights))
    except BaseException:
        with contextlib.suppress(PemcError):
            if run.checkpoint():
                _logger.warning("To resume, run this again with --run-name %s.", name)
            else:
                (shelf.folder / "runs").remove(name)
        raise
    if promote:
        shelf.promote(model.version)
    (shelf.folder / "runs").remove(name)
    return model


def make_plan(
    problem: Problem,
    recipe: str,
    samples: int | None,
    ranges: Ranges | None,
    parameters: Mapping[str, Any] | None,
    seed: int | None,
) -> Plan:
    """A validated plan."""
    chosen, theta = problem.recipe(recipe), problem.theta(parameters)
    fixed = {name: theta[name] for name in parameters or {}}
    if both := fixed.keys() & (ranges or {}).keys():
        raise InputError(f"{min(both)} has both a range and a fixed value. Give one of them.")
    bounds = dict(training_ranges(problem, chosen, ranges))
    bounds |= {k: (v, v) for k, v in fixed.items() if k in bounds and isinstance(v, int | float)}
    count = whole("samples", chosen.samples if samples is None else samples, _LEAST_SAMPLES)
    return Plan(problem, recipe, bounds, fixed, resolve_seed(seed), count)


def _settings(plan: Plan, validation: Block, parent: Model | None) -> dict[str, Any]:
    """The part of the manifest that is known beforehand. A resumed run must repeat it."""
    features = Features(
        definition=plan.recipe.definition,
        names=plan.recipe.features,
        inputs=validation.inputs.shape[2],
        context={key: values.shape[1:] for key, values in validation.context.items()},
    )
    return {
        "problem": plan.problem.name,
        "recipe": plan.recipe_name,
        "features": features.model_dump(),
        "predictor": describe_architecture(plan.recipe.predictor),
        "ranges": dict(plan.ranges),
        "fixed": as_json(plan.fixed),
        "seed": plan.seed,
        "samples": plan.samples,
        "parent": parent and parent.version,
    }


def can_start_from(parent: Model, plan: Plan) -> bool:
    return parent.manifest.predictor == describe_architecture(plan.recipe.predictor)


def _require_parent(parent: Model, plan: Plan) -> None:
    if not isinstance(parent, Model):
        raise InputError(f"warm_start must come from train or load, not {parent!r}.")
    require_match(parent, plan.problem)
    if parent.manifest.recipe != plan.recipe_name or not can_start_from(parent, plan):
        raise ModelError(f"Model {parent.version} has another predictor. Leave warm_start out.")


def _with_recorded(plan: Plan, folder: Folder) -> Plan:
    """The newest files that match the recipe, up to a quarter of the samples."""
    wanted, files, rows = (plan.recipe.definition, tuple(plan.recipe.features)), [], 0
    for name in sample_files(folder):
        about, block = read_samples(folder, name, plan.paths)
        if (about.definition, about.features) == wanted and len(block):
            files.append(name)
            if (rows := rows + block.targets.size) >= plan.samples / 4:
                break
    log = _logger.info if files else _logger.warning
    log("Mixing in %s recorded samples from %s.", f"{rows:,}", folder)
    return dataclasses.replace(plan, recorded=(folder, tuple(files))) if files else plan
