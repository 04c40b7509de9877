"""First derivatives from one pass back along each path, with the learned control on each.

A kink in the payoff is a jump in its slope, which suits neither Sobol points nor a control. For
any function h of the shocks, h ∂f/∂z - (z h - ∂h/∂z) f has mean 0 (Stein, 1981). It jumps in the
same place, and so trades that jump for a multiple of f, of which the model's g is a close match.
"""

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
    blame,
    checked,
    stream,
    transformed,
)
from pemc_ray.evaluation import bounds
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.methods import MC, PEMC, SOBOL, Estimator
from pemc_ray.evaluation.risk._rows import Rows
from pemc_ray.evaluation.sampling import (
    PAYOFFS,
    Integrand,
    Job,
    Leg,
    Samplers,
    Samples,
    Term,
    uncontrolled,
)
from pemc_ray.kernels import MAX_DIMENSION, Rotation, normals, orthonormal
from pemc_ray.paths import reweighted
from pemc_ray.problems import Bump, Features, Risks, moved
from pemc_ray.sheets import Adjoint, Change, adjoint_of
from pemc_ray.store import Model

# The share of a parameter's scale by which its tables are moved.
_TINY = 1e-7
# The bias from float32 and from that move, as a share of all that a slope adds up.
_ROUNDING = 3e-6
_WIDE = 1.5
_SAMPLE, _LEAST_TILE = 128, 512
# A regression needs this many paths in the money for each control.
_FOR_EACH = 3
# Jumps are first spread over this many deviations, times the fifth root of 1 / paths.
_WIDTH = 1.0


@dataclass(frozen=True, eq=False)
class _Ready:
    """What each process works out once."""

    adjoint: Adjoint
    features: Features | None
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
        weights = policy and policy.weights_given(shocks, rng)
        with np.errstate(all="ignore"):
            found = adjoint(shocks, self.width, weights=weights)
        if not np.isfinite(found.slopes).all():
            return None
        features = None
        if self.estimator.draws and risks.features:
            features = risks.features(self.job.features.definition)
            if tape.axes is not None:
                features = features._replace(directions=features.directions @ tape.axes.T)
        leading = features.directions if features else _steepest(found.in_shocks())
        rotation = Rotation.of(tape.steps, tape.factors, orthonormal(leading.astype(float)))
        gross = np.abs(found.slopes).mean(axis=1) + adjoint.gross(shocks, weights)
        return _Ready(adjoint, features, rotation, _ROUNDING * gross * np.abs(self.units))

    def rows(self, correcting: bool) -> Rows:
        ready, estimator = cast(_Ready, self.ready), self.estimator
        tape, leg = ready.adjoint.tape, Leg(self.job, self.job.theta)
        count, units = (
            len(tape.steps) * tape.factors,
            self.units[:, None] / (3 if correcting else 1),
        )

        def samples(shocks: Array, rng: Rng) -> Samples:
            weights = self.policy and self.policy.weights_given(shocks, rng)
            slopes, payoffs, along = [], [], []
            for start in range(0, shocks.shape[1], tape.batch):
                some = slice(start, start + tape.batch)
                own = None if weights is None else weights[:, some]
                with blame(self.job.theta), np.errstate(all="ignore"):
                    found = ready.adjoint(
                        np.ascontiguousarray(shocks[:, some]),
                        self.width,
                        2 * self.width * correcting,
                        own,
                    )
                slopes.append(found.slopes)
                if ready.features:
                    payoffs.append(found.payoffs)
                    along.append(
                        ready.features.directions[0].astype(np.float32) @ found.in_shocks()
                    )
            f = np.hstack(slopes) * units
            checked(f, f.shape, "derivatives", None, self.job.theta)
            if not ready.features:
                return f, None
            x = _features(ready.features, shocks, len(self.job.features.features))
            h, w = _stein(x, len(ready.features.directions))
            return f, np.vstack(
                [
                    _learned(x, leg.g(x), ready.features),
                    h * np.hstack(along) - w * np.hstack(payoffs),
                ]
            )

        cost = ready.adjoint.cost + 2e-9 * count + 5e-9 * len(self.changes)
        cost += bounds.path_cost(self.policy.course) if self.policy else 0.0
        sampler = Sampler(
            lambda rng, n: samples(normals(rng, n, count).T, rng),
            from_normals=lambda z, rng: samples(ready.rotation(z), rng),
            normals=count,
        )
        division = 0, max(min(tape.batch, 4096), _LEAST_TILE)
        sobol = bool(estimator.sobol) and count <= MAX_DIMENSION
        samplers = [sampler]
        terms = [Term(estimator.paths, 0, Purpose.PATHS, sobol=sobol, cost=cost, division=division)]
        if (features := ready.features) and estimator.draws:
            of_price = Samplers(self.job)
            draws = of_price.term(PEMC.estimators(of_price)[0].draws, Purpose.DRAWS, sobol=True)
            leg = of_price.legs[0]
            samplers.append(_draws(leg, features))
            terms.append(
                replace(
                    draws, cost=draws.assumed_cost + 5e-9 * len(self.changes), division=(0, 4096)
                )
            )
            terms[0] = replace(terms[0], cost=cost + terms[1].assumed_cost)
        resolutions = ready.resolutions * (not correcting)
        return Rows(samplers=samplers, terms=terms, resolutions=resolutions)

    def coefficients(self, f: Array, g: Array) -> Array:
        if np.count_nonzero(f.any(axis=0)) < _FOR_EACH * len(g):
            return np.zeros((len(f), len(g)))
        f, g = f - f.mean(axis=1, keepdims=True), g - g.mean(axis=1, keepdims=True)
        sizes = g.std(axis=1) + 1e-300
        return np.asarray(np.linalg.lstsq(g.T / sizes, f.T, rcond=1e-5)[0].T / sizes)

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
        size = _TINY * axis.scale * (1 if axis.room[1] else -1)
        # A moved curve has points of its own, so it is compared with one like it.
        after = axis.move(size)
        changes.append(Change(axis.move(0.0) if "curve" in after else {}, after, size))
    units = np.array([greek.per for greek in greeks])
    found = Adjoints(job, estimator, changes, units, policy, _WIDTH * paths**-0.2)
    return found if found.ready else None


def _draws(leg: Leg, features: Features) -> Sampler[Samples]:
    """Its rows grow as powers of the first normals, so those are drawn wide and weighed down."""
    learned = transformed(leg.coupling.features, lambda x: _learned(x, leg.g(x), features))
    count = min(len(features.directions), 2)
    return uncontrolled(reweighted(learned, np.zeros(count), np.full(count, _WIDE), ()))


def _steepest(gradients: Array) -> Array:
    """The direction of the shocks in which the payoff changes most."""
    gradients = gradients.astype(float)
    direction = gradients[:, np.argmax(np.abs(gradients).sum(axis=0))]
    for _ in range(4):
        direction = gradients @ (direction @ gradients)
        direction /= np.linalg.norm(direction) or 1.0
    return np.asarray(direction[None])


def _features(features: Features, shocks: Array, count: int) -> Array:
    if features.of_shocks:
        return features.of_shocks(shocks)
    x = np.zeros((count, shocks.shape[1]), np.float32)
    x[: len(features.directions)] = features.directions.astype(np.float32) @ shocks
    return x.T


def _stein(x: Array, count: int) -> tuple[Array, Array]:
    """Rows of h, from the first `count` features, and of z h - ∂h/∂z for the first."""
    z, *others = x.T[:count]
    flat, sloped = [np.ones_like(z), *others], [np.ones_like(z), *others[:1]]
    h = np.array([*flat, *(z * each for each in sloped), z * z])
    w = z * h
    w[len(flat) :] -= [*sloped, 2 * z]
    return h, w


def _learned(x: Array, g: Array, features: Features) -> Array:
    """The controls whose means come from draws."""
    further, g = (
        x.T[len(features.directions) :] if features.of_shocks else x.T[:0],
        g.astype(np.float32),
    )
    return np.vstack([_stein(x, len(features.directions))[1] * g, further * g, further * (g > 0)])
