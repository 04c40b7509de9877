"""What `check` asks of a function: what it draws from, and whether recording changes its law."""

import dataclasses

import numpy as np

from pemc_ray.core import Array, Purpose, Ranges, Recipe, Theta, stream
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference import Check, compare
from pemc_ray.evaluation.replications._controls import Features, Streams
from pemc_ray.evaluation.replications._run import Run, extend
from pemc_ray.fitting import FEWEST, Recorded, cross_fit
from pemc_ray.problems import FunctionProblem
from pemc_ray.recording import SCORES, SURVEYED, Layout, Uniforms

# Each of the two samples takes about this long, within these counts.
_SECONDS, _ROWS = 8.0, (FEWEST, 2000)


def examine(problem: FunctionProblem, recipe: str, seed: int, device: str | None) -> Check:
    run = Run(problem, problem.theta(), Options(seed=seed, workers=0))
    extend([run], SURVEYED)
    extend([run], rows := int(np.clip(_SECONDS / run.pace, *_ROWS)))
    outputs = {name: np.array(run.output(name)) for name in run.names}
    layout = Layout.of([replication.trace for replication in run.survey])
    # Later numbers, so that the two samples are independent.
    untouched = dataclasses.replace(run.request, alone=None)
    plain = problem.simulator.replicate(untouched, range(rows, 2 * rows))
    recorded, names = np.column_stack([*outputs.values()]), [f"the output {k}" for k in outputs]
    unrecorded = np.array([[each.outputs.get(name, np.nan) for name in outputs] for each in plain])
    faults = tuple(compare("between recorded and plain replications", recorded, unrecorded, names))
    found = Check(faults=faults, rows=rows, seed=seed, warnings=tuple(run.warnings))
    if not layout.sources:
        return found
    x = layout.features(Uniforms(seed), range(rows))
    other = Uniforms(int(stream(seed, Purpose.CHECK).integers(2**63)))
    places = {k: where for each in run.survey for k, (where, _) in each.trace.sources.items()}
    own, cheap = (a[..., 0].sum(axis=1) for a in (x, layout.features(other, range(rows))))
    where = [f"the {SCORES[0]} of {places[name]}" for name in layout.sources]
    faults += tuple(compare("between recordings and cheap draws", own, cheap, where))
    alone = (
        Features(run, Streams(layout.only([name]), seed)).between(0, rows)
        for name in layout.sources
    )
    sources = [
        {
            "source": places[name],
            "draws": length,
            "explains": {k: _share(features, f) for k, f in outputs.items()},
        }
        for name, length, features in zip(layout.sources, layout.lengths, alone, strict=True)
    ]
    return dataclasses.replace(found, faults=faults, sources=tuple(sources))


def require_sound(
    problem: FunctionProblem, recipe: Recipe, seed: int, ranges: Ranges, fixed: Theta
) -> None:
    """We make a function's features ourselves, so they cannot have the wrong law."""


def _share(recorded: Recorded, f: Array) -> float:
    """Of the variance, that a control from this source alone removes."""
    if not (unit := float(np.ptp(f))):
        return 0.0
    g = cross_fit(recorded, np.zeros(len(f)), f / unit)[0]
    return max(float(1 - np.var(f / unit - g) / np.var(f / unit)), 0.0)
