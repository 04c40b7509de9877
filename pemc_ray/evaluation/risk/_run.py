"""A run of Greeks, from its pilots to its results."""

import math
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pemc_ray.core import Array, Greek, Purpose, derive_seed, one_thread, power_of_two
from pemc_ray.evaluation import bounds
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.execution import Executor
from pemc_ray.evaluation.inference import ALL_ALIKE, Evidence, Result, Trial, report
from pemc_ray.evaluation.planning import default_paths
from pemc_ray.evaluation.risk import _sizing as sizing, _truncation as truncation
from pemc_ray.evaluation.risk._bumps import Bumped
from pemc_ray.evaluation.risk._choice import sources_for, winner
from pemc_ray.evaluation.risk._rows import Run, Source
from pemc_ray.evaluation.sampling import (
    PAYOFFS,
    Job,
    Samplers,
    refuse_own_noise,
)
from pemc_ray.problems import Bump, Risks, Sum

# A Greek below this share of the largest in its ladder earns no warning.
_NEGLIGIBLE = 1e-3
_PILOTS, _ROUNDS = (256, 4096), 4
_RUN, _PILOT = (Purpose.PATHS, Purpose.DRAWS), (Purpose.PILOT_PATHS, Purpose.PILOT_DRAWS)


def greeks_of(
    job: Job,
    known: Mapping[str, Greek],
    names: Sequence[str],
    options: Options,
    price: Result | None,
) -> dict[str, Result]:
    """Those of the `known` Greeks that are named. A tolerance needs the `price` that met it."""
    started, policy = time.perf_counter(), None
    wanted = [name for name in names if known[name].legs or isinstance(known[name], Sum)]
    paths = price.paths if price and options.to_tolerance else options.paths
    found = {name: _nothing(options) for name in names}
    with one_thread():
        if wanted and job.has_rights:
            sized = (
                options.of_size(max(paths or 0, sizing.LEAST_PATHS[-1]))
                if options.to_tolerance
                else options
            )
            policy, paths = bounds.frozen_policy(job, sized)
        elif wanted:
            job = job.without_policy()
            paths = paths or default_paths(Samplers(job)[PAYOFFS].cost)
        slopes = [name for name in wanted if _is_a_slope(known[name])]
        for group in filter(None, (slopes, [name for name in wanted if name not in slopes])):
            assert paths
            atoms, mix = _mixed(known, group)
            greeks = [known[name] for name in atoms]
            risks = known if group is slopes and isinstance(known, Risks) else None
            sources = sources_for(job, risks, greeks, options, policy, price, paths)
            errors = np.abs(mix) @ [greek.error for greek in greeks]
            found |= zip(group, _results(sources, mix, paths, options, price, errors), strict=True)
    seconds = time.perf_counter() - started
    return {
        k: replace(result, unit=known[k].unit, seconds=seconds)
        for k, result in _quieted(found).items()
    }


def _quieted(found: Mapping[str, Result]) -> dict[str, Result]:
    """A bucket that the trade hardly reaches is mostly noise, whose shape is of no concern."""
    ladders = {name: re.sub(r"_\d.*", "", name) for name in found}
    largest = dict.fromkeys(ladders.values(), 0.0)
    for name, result in found.items():
        largest[ladders[name]] = max(largest[ladders[name]], abs(result.value))
    return {
        k: replace(r, warnings=())
        if abs(r.value) + r.half_width < _NEGLIGIBLE * largest[ladders[k]]
        else r
        for k, r in found.items()
    }


def _is_a_slope(greek: Greek) -> bool:
    """One that an adjoint could take."""
    return isinstance(greek, Sum) or (
        isinstance(greek, Bump) and greek.order == 1 and greek.axis.scale > 0
    )


def _mixed(known: Mapping[str, Greek], wanted: Sequence[str]) -> tuple[list[str], Array]:
    """The Greeks to take, and each wanted one as a row of weights on them.

    One that is the sum of others is taken as that, if it must be or if those are wanted too.
    """

    def parts(name: str) -> Mapping[str, float]:
        own = getattr(greek := known[name], "parts", None)
        return own if own and (isinstance(greek, Sum) or own.keys() <= {*wanted}) else {name: 1.0}

    rows = list(map(parts, wanted))
    atoms = list(dict.fromkeys(name for row in rows for name in row))
    return atoms, np.array([[row.get(name, 0.0) for name in atoms] for row in rows])


def _results(
    sources: Sequence[Source],
    mix: Array,
    paths: int,
    options: Options,
    price: Result | None,
    errors: Array,
) -> list[Result]:
    started = time.perf_counter()
    paths, most = sizing.limits(sources[0], paths, options, price)
    # An adjoint's many controls need a larger pilot than a bump's one does.
    more = 2 if sources[0].estimator.draws and not isinstance(sources[0], Bumped) else 1
    size = min(more * max(power_of_two(paths / 8), _PILOTS[0]), _PILOTS[1])
    each = np.eye(mix.shape[1])
    runs = [
        Run(source, False, each, None, derive_seed(options.seed, "pilot")) for source in sources
    ]
    run, pilots = winner([run.fitted(size) for run in runs], paths, options)
    paths = sizing.enough_to_vary(pilots, paths, most)
    if options.budget:
        paths = sizing.paths_in(
            options.budget * len(mix) - (time.perf_counter() - started), run, size, options
        )
    checks: list[Trial] = []
    for attempt in range(_ROUNDS if any(run.source.orders) else 0):
        count = max(power_of_two(paths / 32), _PILOTS[0])
        checks = replace(run, correcting=True, seed=derive_seed(run.seed, "check")).trials(
            [count] * 2, options, _PILOT
        )
        shares = {
            row: share
            for row, order in enumerate(run.source.orders)
            if order and (share := truncation.better_share(pilots[row], checks[row], order, paths))
        }
        if not shares or attempt + 1 == _ROUNDS:
            break
        run, pilots = replace(
            run, source=run.source.resized(shares), seed=derive_seed(run.seed, "again")
        ).fitted(size)

    counts = sizing.counts_for(pilots, paths, options.draws)
    main = replace(run, mix=mix, seed=derive_seed(options.seed, "greeks"))
    vars(main)["rows"] = run.rows
    values = _trials(main, counts, options)
    corrections: Sequence[Trial | None] = [None] * len(mix)
    if checks:
        second = replace(main, correcting=True, seed=derive_seed(options.seed, "truncation"))
        counts = sizing.counts_for(checks, truncation.paths_to_correct(pilots, checks, paths), None)
        corrections = second.trials(counts, options, _RUN)
    errors = errors * isinstance(run.source, Bumped)
    others_vary = any(trial.tallies[0].f.rms for trial in values)
    return [
        _result(main, row, value, correction, options, float(error), others_vary)
        for row, value, correction, error in zip(mix, values, corrections, errors, strict=True)
    ]


def _trials(run: Run, counts: Sequence[int], options: Options) -> list[Trial]:
    source = run.source
    if isinstance(source, Bumped) and not source.legs.policy:
        refuse_own_noise(source.legs.samplers(next(iter(source.narrow[0]))).legs[0], counts[0])
    if options.device != "cuda" or not isinstance(source, Bumped):
        return run.trials(counts, options, _RUN)
    # A GPU's kernel makes the draws of one sum of legs.
    keys, weights = source.weights(False)
    found = run.trials([counts[0], 2], options, _RUN)
    for row, own in enumerate(
        run.mix @ (np.eye(len(weights)) if run.a is None else run.a) @ weights
    ):
        legs = tuple((w, source.legs.thetas[key]) for w, key in zip(own, keys, strict=True) if w)
        term = replace(found[row].terms[-1], count=counts[-1], division=None)
        with Executor(replace(source.job, legs=legs), replace(options, seed=run.seed)) as executor:
            (tally,) = executor.run([term], term.count * term.assumed_cost)
        found[row] = replace(
            found[row], terms=(found[row].terms[0], term), tallies=(found[row].tallies[0], tally)
        )
    return found


def _result(
    run: Run,
    weights: Array,
    value: Trial,
    correction: Trial | None,
    options: Options,
    error: float,
    others_vary: bool,
) -> Result:
    source, term, f = run.source, value.terms[0], value.tallies[0].f
    evidence = Evidence(
        job=source.job.under(value.estimator.paths.recipe),
        candidates=[value.estimator.method.name],
        tallies=dict(zip(value.terms, value.tallies, strict=True)),
        work=sum(term.count * term.assumed_cost for term in value.terms),
        plain_deviation=f.deviation,
        plain_cost=term.assumed_cost,
    )
    result = report(value, options.of_size(term.count), evidence)
    mean, margin = truncation.corrected(value, correction, options.confidence)
    margin = math.hypot(margin, error)
    # One Greek may well be the same on every path, as where a rate bears on no payment.
    is_plain = others_vary or f.mean
    warnings = tuple(w for w in result.warnings if not (w == ALL_ALIKE and is_plain))
    a = None if run.a is None or not isinstance(source, Bumped) else np.diag(run.a)[weights != 0]
    return replace(
        result,
        value=mean.value,
        std_error=mean.std_error,
        ci_low=mean.value - margin,
        ci_high=mean.value + margin,
        coefficient=result.coefficient if a is None else float(a.mean()),
        derivative=source.derivative,
        warnings=warnings,
        notes=(),
    )


def _nothing(options: Options) -> Result:
    """A Greek with no legs is zero: the bump cannot reach the contract."""
    zeros: dict[str, Any] = dict.fromkeys(("value", "std_error", "ci_low", "ci_high"), 0.0)
    zeros |= {"seconds": 0.0, "paths": 0, "draws": 0}
    return Result(**zeros, confidence=options.confidence, method="exact", seed=options.seed)
