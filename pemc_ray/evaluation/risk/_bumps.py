"""Greeks as differences between prices on shared paths. Each price keeps its own control."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pemc_ray.core import Array, Greek, InputError, Purpose, Sampler, Theta, blame
from pemc_ray.evaluation import bounds
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.methods import MC, PEMC, Estimator, offers
from pemc_ray.evaluation.risk._rows import Rows
from pemc_ray.evaluation.sampling import (
    PAYOFFS,
    Integrand,
    Job,
    Samplers,
    Samples,
    Term,
    resolution_of,
    summed,
)
from pemc_ray.problems import Bump, moved

# A bump that leaves a parameter's range is halved up to this often.
_HALVINGS = 12
# Sobol points seldom repay their cost on a hedged path of more shocks than this.
_SHORT = 64
# With fewer varied samples than this, a pilot says nothing of a coefficient.
_BLIND = 8


class _Leg(NamedTuple):
    samplers: Sequence[Sampler[Samples]]
    terms: Sequence[Term]
    estimator: Estimator


@dataclass(eq=False)
class Legs:
    """The θ of every leg so far, and their samplers here. Sources of one job share them."""

    job: Job
    greeks: Sequence[Greek]
    #: Of a trade with rights.
    policy: bounds.Sampler | None
    thetas: dict[Hashable, Theta] = field(default_factory=dict)
    _samplers: dict[Hashable, Samplers] = field(default_factory=dict)

    def __reduce__(self) -> Any:
        return Legs, (self.job, (), self.policy, self.thetas)

    def weights(self, row: int, share: float, times: int = 1) -> dict[Hashable, float]:
        """By leg, at that share of its first bump. Raises `InputError` if a leg is invalid."""
        greek, found = self.greeks[row], dict[Hashable, float]()
        if not isinstance(greek, Bump):
            for number, (weight, changes) in enumerate(greek.legs):
                found[self._leg((row, number), lambda changes=changes: changes)] = weight
            return found
        axis = greek.axis
        for by, weight in axis.stencil(greek.order, share * greek.bump).items():
            key = self._leg((id(axis), times * by), functools.partial(axis.move, times * by))
            found[key] = greek.per * weight / times**greek.order
        return found

    def at(self, key: Hashable, like: Estimator) -> _Leg:
        if self.policy:
            cost = bounds.path_cost(self.policy.course)
            term = Term(like.paths, 0, Purpose.PATHS, cost=cost, division=(0, bounds.TILE))
            return _Leg([self.policy.at(self.thetas[key])], [term], like)
        samplers = self.samplers(key)
        parts = [part for part in (like.paths, like.draws) if part]
        terms = [samplers.term(part, Purpose.PATHS, sobol=bool(like.sobol)) for part in parts]
        tiles = [replace(t, count=2**20).tile(samplers[t.integrand].normals) for t in terms]
        own = next(each for each in offers([like.method], samplers) if each.paths == like.paths)
        terms = [replace(term, division=(0, tile)) for term, tile in zip(terms, tiles, strict=True)]
        return _Leg([samplers[part] for part in parts], terms, own)

    def samplers(self, key: Hashable) -> Samplers:
        if key not in self._samplers:
            self._samplers[key] = Samplers(self.job.at(self.thetas[key]))
        return self._samplers[key]

    def _leg(self, key: Hashable, changes: Any) -> Hashable:
        if key not in self.thetas:
            with blame(self.job.theta):
                self.thetas[key] = moved(self.job.problem, self.job.theta, changes())
        return key


@dataclass(frozen=True, eq=False)
class Bumped:
    legs: Legs
    estimator: Estimator
    #: For each Greek: its bump over its first, its order, and its legs' weights there and at twice.
    shares: Sequence[float]
    orders: Sequence[int]
    narrow: Sequence[Mapping[Hashable, float]]
    wide: Sequence[Mapping[Hashable, float]]
    derivative = "bump"

    @property
    def job(self) -> Job:
        return self.legs.job

    def rows(self, correcting: bool) -> Rows:
        keys, weights = self.weights(correcting)
        legs = [self.legs.at(key, self.estimator) for key in keys]
        samplers = [
            summed(weights, own) for own in zip(*(leg.samplers for leg in legs), strict=True)
        ]
        terms = [
            replace(
                term,
                cost=term.cost and term.cost * len(legs),
                sobol=term.sobol and bool(own.from_normals),
            )
            for term, own in zip(legs[0].terms, samplers, strict=True)
        ]
        # A Greek stakes the difference of its legs' stakes.
        events = [
            np.transpose(each) for each in zip(*(leg.estimator.rare for leg in legs), strict=False)
        ]
        paths = [leg.samplers[0] for leg in legs]
        return Rows(
            samplers=samplers,
            terms=terms,
            means=weights @ [leg.estimator.control_mean for leg in legs],
            resolutions=np.array([resolution_of(row, paths) for row in weights]),
            rare=[tuple((p.min(), abs(stakes @ row)) for p, stakes in events) for row in weights],
        )

    def weights(self, correcting: bool) -> tuple[list[Hashable], Array]:
        """The legs, and a row of their weights for each Greek."""
        keys = list(
            dict.fromkeys(
                k for own in (*self.narrow, *self.wide[: correcting and None]) for k in own
            )
        )
        narrow, wide = (
            np.array([[own.get(k, 0.0) for k in keys] for own in side])
            for side in (self.narrow, self.wide)
        )
        return keys, (narrow - wide) / 3 if correcting else narrow

    def coefficients(self, f: Array, g: Array) -> Array:
        f, g = f - f.mean(axis=1, keepdims=True), g - g.mean(axis=1, keepdims=True)
        squares, varied = (
            np.square(g).sum(axis=1),
            np.count_nonzero(f != np.median(f, axis=1)[:, None], axis=1),
        )
        # A hedge of a Greek that never varies would only add noise.
        blind = np.where(
            varied | bool(self.estimator.draws or not self.estimator.paths.recipe), 1.0, 0.0
        )
        a = np.where(
            (varied < _BLIND) | (squares == 0), blind, (f * g).sum(axis=1) / (squares + 1e-300)
        )
        return np.diag(np.full_like(a, fixed) if (fixed := self.estimator.coefficient) else a)

    def resized(self, shares: Mapping[int, float]) -> "Bumped":
        return _bumped(
            self.legs, self.estimator, [own * shares.get(k, 1) for k, own in enumerate(self.shares)]
        )


def candidates(
    job: Job, greeks: Sequence[Greek], options: Options, policy: bounds.Sampler | None
) -> list[Bumped]:
    """One for each estimator that the options allow."""
    first = _bumped(
        Legs(job, greeks, policy), Estimator(MC, PAYOFFS, sobol=False), [1.0] * len(greeks)
    )
    if policy and policy.hedged:
        hedged = Integrand("hedged", PAYOFFS.sampler, controlled=True)
        return [replace(first, estimator=Estimator(PEMC, hedged, sobol=False))]
    if policy:
        return [first]
    samplers = first.legs.samplers(next(iter(first.narrow[0])))
    return [
        replace(first, estimator=replace(each, sobol=sobol))
        for each in offers(options.methods, samplers)
        for sobol in (
            [each.sobol]
            if each.sobol is not None
            else {
                False,
                samplers.takes_sobol(each.paths) and samplers[each.paths].normals <= _SHORT,
            }
        )
    ]


def _bumped(legs: Legs, estimator: Estimator, shares: Sequence[float]) -> Bumped:
    found = []
    for row, (greek, share) in enumerate(zip(legs.greeks, shares, strict=True)):
        if not isinstance(greek, Bump):  # A user's own difference is taken as it stands.
            found.append((share, 0, own := legs.weights(row, share), own))
            continue
        for halvings in range(_HALVINGS + 1):
            try:
                cut = min(share, greek.axis.largest(greek.order) / greek.bump) / 2**halvings
                found.append((cut, greek.order, legs.weights(row, cut), legs.weights(row, cut, 2)))
                break
            except InputError:
                if halvings == _HALVINGS:
                    raise
    return Bumped(legs, estimator, *zip(*found, strict=True))
