"""Running the paper's experiments. Finished parts are kept, so a run resumes."""

import functools
import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pemc_ray.cluster import map_in_order
from pemc_ray.core import InputError, derive_seed, resolve_seed, unknown
from pemc_ray.evaluation import Options, estimate
from pemc_ray.problems import EXPERIMENTS, Experiment, Variant, resolve
from pemc_ray.store import Location, Model, Shelf, load, open_store
from pemc_ray.training import train
from pemc_ray.workflows._journal import Journal
from pemc_ray.workflows._report import Findings, Runs, write_report

_logger = logging.getLogger(__name__)

#: The plot of r(ρ, c), which needs no runs.
RATIO = "ratio"
# `quick` divides the training samples and the repeats by this.
_QUICK = 10
# The reference value takes this multiple of `large` paths, by the tuned recipe.
_REFERENCE = 4

#: By problem and recipe.
_Models = Mapping[tuple[str, str | None], Model]


@dataclass(frozen=True)
class _Unit:
    """Repeated estimates by one variant in one case. Its repr is its key, and gives its seeds."""

    problem: str
    parameters: tuple[tuple[str, Any], ...]
    method: str
    recipe: str | None
    version: str | None
    paths: int
    repeats: int
    seed: int
    classical: bool = field(repr=False)


def _repeat(models: _Models, unit: _Unit) -> dict[str, list[float]]:
    """The fields of the unit's `Runs`."""
    model = models.get((unit.problem, unit.recipe))
    options: dict[str, Any] = {"method": unit.method, "model": model, "workers": 0}

    def once(paths: int, index: int) -> tuple[float, float, float]:
        seed, started = derive_seed(unit.seed, f"{unit} {index}"), time.perf_counter()
        if unit.classical:
            value, error = _classical_control(unit, paths, seed)
        else:
            found = estimate(unit.problem, dict(unit.parameters), paths=paths, seed=seed, **options)
            value, error = found.value, found.std_error
        return value, error, time.perf_counter() - started

    once(16, -1)  # Loading kernels is no part of a method's time.
    columns = zip(*(once(unit.paths, index) for index in range(unit.repeats)), strict=True)
    return dict(zip(("values", "errors", "seconds"), map(list, columns), strict=True))


def _classical_control(unit: _Unit, paths: int, seed: int) -> tuple[float, float]:
    """The paper's form of it. Our method cv would add Sobol points and fit the coefficient."""
    problem = resolve(unit.problem)
    control = problem.control and problem.control(problem.theta(dict(unit.parameters)))
    assert control
    controls, payoffs = control.paths.draw(np.random.default_rng(seed), paths)
    residual = payoffs - controls
    return residual.mean() + control.mean, residual.std(ddof=1) / paths**0.5


def reproduce(
    name: str | None,
    out: Location,
    *,
    quick: bool = False,
    store: Location | None = None,
    seed: int | None = None,
    workers: int | None = None,
    address: str | None = None,
) -> tuple[Path, list[Findings]]:
    """Run one experiment or all, and write the report in the folder `out`."""
    if name not in (None, RATIO, *EXPERIMENTS):
        raise unknown("experiment", str(name), (*EXPERIMENTS, RATIO))
    options, folder = Options(workers=workers, address=address), Path(out).expanduser()
    if folder.is_file():
        raise InputError(f"The output {folder} is a file. Give a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    journal = Journal(folder / "runs.jsonl")
    seed = resolve_seed(journal.seed if seed is None else seed)
    journal.begin(seed)
    # Models trained here stay out of the user's store, unless that is asked for.
    store = store or folder / ("quick-models" if quick else "models")
    chosen = {key: e for key, e in EXPERIMENTS.items() if name in (None, key)}
    wanted = {(e.problem, v.recipe): None for e in chosen.values() for v in e.variants if v.recipe}
    models: _Models = {key: _model(*key, store, quick, seed, options) for key in wanted}
    parts = {key: _units(e, models, quick, seed) for key, e in chosen.items()}
    units = {str(unit): unit for part in parts.values() for unit in part.values()}
    waiting = [unit for key, unit in units.items() if key not in journal.rows]
    task, seconds = functools.partial(_repeat, models), 2.0 * len(waiting)
    done = map_in_order(task, waiting, workers=workers, address=address, seconds=seconds)
    for count, (unit, runs) in enumerate(done, start=len(units) - len(waiting) + 1):
        journal.add(str(unit), runs)
        if count % 10 == 0 or count == len(units):
            _logger.info("Finished %d of %d parts.", count, len(units))
    findings = []
    for key, experiment in chosen.items():
        kept = {place: Runs(**journal.rows[str(unit)]) for place, unit in parts[key].items()}
        trained = [v for v in experiment.variants if v.recipe]
        manifests = {v.label: models[experiment.problem, v.recipe].manifest for v in trained}
        findings.append(Findings(key, experiment, kept, manifests))
    about = {"seed": seed, "store": open_store(store), "size": "quick" if quick else "full"}
    return write_report(folder, findings, about, ratio=name in (None, RATIO)), findings


def _model(
    problem: str, recipe: str, store: Location, quick: bool, seed: int, options: Options
) -> Model:
    if Shelf(open_store(store), problem, recipe).current():
        return load(problem, store=store, recipe=recipe)
    return train(
        problem,
        store=store,
        recipe=recipe,
        samples=resolve(problem).recipe(recipe).samples // (_QUICK if quick else 1),
        seed=seed,
        workers=0 if options.workers == 0 else None,
        address=options.address,
        run_name="reproduce",
    )


def _units(
    experiment: Experiment, models: _Models, quick: bool, seed: int
) -> dict[tuple[str, int | str], _Unit]:
    """By (a variant's label or "reference", a case or "large")."""
    share, by_size = _QUICK if quick else 1, experiment.axis == "n"

    def unit(variant: Variant, case: int | None, paths: int, repeats: int) -> _Unit:
        varied = {} if by_size or case is None else {experiment.axis: case}
        parameters = tuple({**experiment.parameters, **varied}.items())
        model = models.get((experiment.problem, variant.recipe))
        about = (variant.method, variant.recipe, model.version if model else None)
        return _Unit(
            experiment.problem, parameters, *about, paths, repeats, seed, variant.classical
        )

    variants, large, units = experiment.variants, experiment.large // (4 if quick else 1), {}
    for case in experiment.cases:
        reference = unit(variants[-1], case, _REFERENCE * large if by_size else large // 2, 1)
        units["reference", case] = replace(reference, seed=derive_seed(seed, "truth"))
        for variant in variants:
            paths = case if by_size else experiment.paths
            units[variant.label, case] = unit(variant, case, paths, experiment.repeats // share)
    return units | {(v.label, "large"): unit(v, None, large, 1) for v in variants}
