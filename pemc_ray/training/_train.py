"""`train`, and the pipeline behind it."""

import dataclasses
import secrets
import time
from collections.abc import Mapping, Sequence
from typing import Any

from pemc_ray.core import DEFAULT_RECIPE, InputError, Problem, Ranges, recipe_name, select_output
from pemc_ray.evaluation import Options
from pemc_ray.problems import resolve
from pemc_ray.store import Location, Model, Shelf, open_store, require_name
from pemc_ray.training._run_folder import RunFolder
from pemc_ray.training._specification import Specification, specify
from pemc_ray.training._stages import Pipeline, Training, set_up


def _pipeline(training: Training) -> Model:
    # Actors simulate blocks of (θ, X, f).
    blocks = training.simulate()
    # Ray Data shards the blocks as they come, and Ray Train fits g to them.
    fitted = training.fit(blocks)
    # We validate g on θ that it has never seen, and publish it as a new version.
    model = training.validate(fitted)
    return training.publish(model)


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
    pipeline: Pipeline | None = None,
    output: str | None = None,
    device: str = "auto",
    callbacks: Sequence[Any] = (),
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
        pipeline: A function that calls the stages of a `Training`, in place of the usual one.
        output: The output to predict, of a problem that has several. Each has its own models.
        device: "cpu", "cuda" to wait for GPUs, or "auto" to use them if they are free.
        callbacks: Ray Train's `UserCallback`s, which get each point of a network's learning curve.

    Returns:
        The new version, as a `Model`. Its manifest has the validation's metrics.

    Raises:
        InputError: An argument is wrong, or a resumed run began with other settings.
        ModelError: `warm_start` was made for something else, or the run's files are damaged.
        SimulationError: The simulator failed, or gave a non-finite number.
        PemcError: Training diverged, or Ray or the store failed.
    """
    started, problem = time.perf_counter(), select_output(resolve(problem), output)
    options = Options(workers=workers, address=address, device=device)
    if callbacks and workers == 0:
        raise InputError("Callbacks are Ray Train's. Leave out either them or workers=0.")
    shelf = Shelf(open_store(store), problem.name, recipe := recipe_name(problem, recipe))
    run = RunFolder(shelf, require_name("run name", run_name or f"run-{secrets.token_hex(4)}"))
    before = run.settings() or {}
    # A function's sources keep the names that the run, or its parent, began with.
    parent = warm_start.manifest.predictor if isinstance(warm_start, Model) else {}
    sources = before.get("predictor", parent).get("sources", ())
    spec = specify(problem, recipe, samples, ranges, parameters, seed, sources)
    if seed is None and before:
        spec = dataclasses.replace(spec, seed=before["seed"])
    training = set_up(spec, run, warm_start, recorded, options, started, callbacks)
    with run.resumable():
        model = (pipeline or _pipeline)(training)
    if promote:
        shelf.promote(model.version)
    run.remove()
    return model


def train_challenger(
    spec: Specification,
    run: RunFolder,
    parent: Model | None,
    recorded: Location | None,
    options: Options,
) -> Model:
    """A new version, which does not become current. The caller removes the run."""
    return _pipeline(set_up(spec, run, parent, recorded, options, time.perf_counter()))
