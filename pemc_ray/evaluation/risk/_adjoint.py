"""First derivatives from one pass back along each path."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from pemc_ray.core import (
    DEFAULT_RECIPE,
    Array,
    InputError,
    Purpose,
    Rng,
    Sampler,
    checked,
    stream,
)
from pemc_ray.evaluation import bounds
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.methods import MC, PEMC, SOBOL, Estimator
from pemc_ray.evaluation.risk._learned import Learned, regression
from pemc_ray.evaluation.risk._rows import Rows
from pemc_ray.evaluation.sampling import (
    PAYOFFS,
    Integrand,
    Job,
    Samplers,
    Samples,
    Term,
)
from pemc_ray.kernels import MAX_DIMENSION, Rotation, normals, orthonormal
from pemc_ray.problems import Bump, Features, Risks, moved
from pemc_ray.sheets import Adjoint, Change, adjoint_of
from pemc_ray.store import Model

# The share of a parameter's scale by which its tables are moved.
_TINY = 1e-7
# The bias from float32 and from that move, as a share of all that a slope adds up.
_ROUNDING = 3e-6
_SAMPLE, _LEAST_TILE, _MOST_TILE = 128, 256, 4096
# Jumps are first spread over this many deviations, times the fifth root of 1 / paths.
_WIDTH = 1.0


@dataclass(frozen=True, eq=False)
class _Ready:
    """What each process works out once."""

    adjoint: Adjoint
    learned: Learned | None
    rotation: Rotation
    resolutions: Array


@dataclass(frozen=True, eq=False)
class Adjoints:
    job: Job
    estimator: Estimator
    changes: Sequence[Change]
    #: What each slope is multiplied by, for its unit.
    units: Array
    policy: bounds.Sampler | None
    width: float

    def __reduce__(self) -> Any:
        return Adjoints, (
            self.job,
            self.estimator,
            self.changes,
            self.units,
            self.policy,
            self.width,
        )

    @property
    def derivative(self) -> str:
        return "adjoint and bump" if any(self.orders) else "adjoint"

    @property
    def orders(self) -> Sequence[int]:
        return [int(cast(_Ready, self.ready).adjoint.jumps > 0)] * len(self.changes)

    @functools.cached_property
    def ready(self) -> _Ready | None:
        problem, theta, policy = self.job.problem, self.job.theta, self.policy
        assert problem.greeks
        risks, smooth = cast(Risks, problem.greeks(theta)), self.estimator.method is not MC
        try:
            sheet = risks.sheet(moved(problem, theta, risks.held))
        except InputError:  # A term sheet may need today's market as plain numbers.
            return None
        adjoint = sheet and adjoint_of(
            sheet, self.changes, smooth, policy.course.refine if policy else 1
        )
        if not adjoint:
            return None
        tape, rng = adjoint.tape, stream(0, Purpose.SKETCH, 5)
        if policy and not np.array_equal(
            tape.steps.round(9), np.diff(policy.course.stepper.times).round(9)
        ):
            return None
        shocks = np.ascontiguousarray(normals(rng, _SAMPLE, len(tape.steps) * tape.factors).T)
        weights = policy.weights_given(shocks, rng) if policy else None
        with np.errstate(all="ignore"):
            found = adjoint(shocks, self.width, weights=weights)
        if not np.isfinite(found.slopes).all():
            return None
        learned = None
        if self.estimator.draws and risks.features:
            directions, of_shocks = risks.features(self.job.features.definition)
            directions = directions if tape.axes is None else directions @ tape.axes.T
            learned = Learned(
                Features(directions.astype(np.float32), of_shocks), Samplers(self.job)
            )
        leading = learned.features.directions if learned else _steepest(found.in_shocks())
        rotation = Rotation.of(tape.steps, tape.factors, orthonormal(leading.astype(float)))
        gross = np.abs(found.slopes).mean(axis=1) + adjoint.gross(shocks, weights)
        return _Ready(adjoint, learned, rotation, _ROUNDING * gross * np.abs(self.units))

    def rows(self, correcting: bool) -> Rows:
        ready, tally = cast(_Ready, self.ready), 5e-9 * len(self.changes)
        count = len((tape := ready.adjoint.tape).steps) * tape.factors
        samples = functools.partial(self._samples, ready, correcting)
        samplers = [
            Sampler(
                lambda rng, n: samples(normals(rng, n, count).T, rng),
                from_normals=lambda z, rng: samples(ready.rotation(z), rng),
                normals=count,
            )
        ]
        cost, terms = ready.adjoint.cost + 2e-9 * count + tally, []
        cost += bounds.path_cost(self.policy.course) if self.policy else 0.0
        if ready.learned:
            draws, term = ready.learned.draws()
            samplers.append(draws)
            terms.append(replace(term, cost=term.assumed_cost + tally, division=(0, _MOST_TILE)))
            cost += term.assumed_cost
        sobol = bool(self.estimator.sobol) and count <= MAX_DIMENSION
        division = 0, min(max(tape.batch, _LEAST_TILE), _MOST_TILE)
        paths = Term(self.estimator.paths, 0, Purpose.PATHS, sobol, cost=cost, division=division)
        return Rows(
            samplers=samplers,
            terms=[paths, *terms],
            resolutions=ready.resolutions * (not correcting),
        )

    def _samples(self, ready: _Ready, correcting: bool, shocks: Array, rng: Rng) -> Samples:
        weights, batch = (
            self.policy.weights_given(shocks, rng) if self.policy else None,
            ready.adjoint.tape.batch,
        )
        slopes, payoffs, along, less = [], [], [], 2 * self.width * correcting
        for some in (slice(start, start + batch) for start in range(0, shocks.shape[1], batch)):
            own = None if weights is None else weights[:, some]
            with np.errstate(all="ignore"):
                found = ready.adjoint(np.ascontiguousarray(shocks[:, some]), self.width, less, own)
            slopes.append(found.slopes)
            if ready.learned:
                payoffs.append(found.payoffs)
                along.append(ready.learned.features.directions[0] @ found.in_shocks())
        f = np.hstack(slopes) * (self.units[:, None] / (3 if correcting else 1))
        checked(f, f.shape, "derivatives", None, self.job.theta)
        if not ready.learned:
            return f, None
        return f, ready.learned.of_paths(shocks, np.hstack(payoffs), np.hstack(along))

    def coefficients(self, f: Array, g: Array) -> Array:
        return regression(f, g)

    def resized(self, shares: Mapping[int, float]) -> "Adjoints":
        narrower = replace(self, width=self.width * min(shares.values()))
        vars(narrower)["ready"] = self.ready
        return narrower


def is_learned(job: Job, risks: Risks, options: Options) -> bool:
    """Whether the job's model can control an adjoint."""
    has_model = job.recipe == DEFAULT_RECIPE and isinstance(job.model, Model)
    return bool(risks.features and has_model and PEMC in options.methods)


def adjoints_for(
    job: Job,
    risks: Risks,
    greeks: Sequence[Bump],
    options: Options,
    policy: bounds.Sampler | None,
    paths: int,
) -> Adjoints | None:
    """If they are unbiased, and the options allow them."""
    if policy and policy.exercises_today:
        return None
    if is_learned(job, risks, options):
        parts = (
            Integrand(name, PAYOFFS.sampler, controlled=name == "adjoint", recipe=job.recipe)
            for name in ("adjoint", "draws")
        )
        estimator, job = Estimator(PEMC, *parts), job.under(job.recipe)
    elif job.named and options.uses_model and not policy:
        return None  # The user's own choice of a control holds.
    elif method := next((each for each in (SOBOL, MC) if each in options.methods), None):
        estimator = Estimator(method, PAYOFFS, sobol=method is SOBOL)
    else:
        return None
    changes = []
    for axis in (greek.axis for greek in greeks):
        size = _TINY * axis.scale
        # A moved curve has points of its own, so it is compared with one like it.
        after = axis.move(size)
        changes.append(Change(axis.move(0.0) if "curve" in after else {}, after, size))
    units = np.array([greek.per for greek in greeks])
    found = Adjoints(job, estimator, changes, units, policy, _WIDTH * paths**-0.2)
    return found if found.ready else None


def _steepest(gradients: Array) -> Array:
    """The direction of the shocks in which the payoff changes most."""
    gradients = gradients.astype(float)
    direction = gradients[:, np.argmax(np.abs(gradients).sum(axis=0))]
    for _ in range(4):
        direction = gradients @ (direction @ gradients)
        direction /= np.linalg.norm(direction) or 1.0
    return np.asarray(direction[None])
