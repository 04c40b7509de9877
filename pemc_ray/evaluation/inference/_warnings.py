"""The warnings that a run earns: where its interval may fail, and where its predictor did."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from pemc_ray.core import Array, Moments, Problem, Recipe, Tally, Theta, outside
from pemc_ray.evaluation._options import Options
from pemc_ray.evaluation.inference._trial import FLOAT32, Trial
from pemc_ray.evaluation.sampling import ECHO, Job, Term, echoes
from pemc_ray.problems import has_our_paths, is_built_in
from pemc_ray.store import Model

#: Below these, an interval carries a warning in place of its guarantee.
FEW_PATHS, FEW_VARIED = 200, 100
ALL_ALIKE = (
    "Every path gave the same payoff. The value is exact if nothing is random at these "
    "parameters. Otherwise a rare event was missed: use more paths."
)
HANDFUL = (
    "Only a handful of samples, in this run or its pilots, hold most of the variance: the interval "
    "may be too narrow. The cause is a rare event or a heavy tail. Use many more paths."
)
INTERRUPTED = "The run was interrupted. This result is from its first replications, with no gap."
# The least Var f / Var(f - a g) that counts as help.
_USEFUL = 1.1
# Where a payoff may jump, an outlier counts from this many of its standard deviations. For those
# known to be continuous, the coverage study shows outliers to be harmless unless the control leaves
# this share of the largest payoff.
_NOTABLE, _UNEXPLAINED = 0.05, 0.7
_HANDFUL = 5
# Three quarters of normal samples lie within this many standard deviations.
_USUAL = 1.15
# A scramble stands out at this multiple of the distance within which three quarters of them lie.
_STANDS_OUT = 20
# A tail is too heavy past this Pareto index, if its largest samples are this share of the error.
# Sobol points remove the rest of the error, so under them a lighter tail does harm.
_HEAVY = {0.25: 0.3, 0.1: 0.6}
# Below this index at its far end, a tail is only a bounded spike, as in a gamma.
_BOUNDED = -0.15
# On this many paths, a hedge's mean is wrong if it lies this many standard errors from 0.
_MANY, _OFF = 2**16, 6


def about_interval(
    run: Trial, options: Options, problem: Problem, seen: Mapping[Term, Tally]
) -> Iterator[str]:
    paths, varied = run.terms[0].count, run.tallies[0].varied
    if paths >= FEW_PATHS and _is_foretold(run):
        yield (
            "At these parameters the value depends on a rare event or a heavy tail, which few "
            "paths meet: the interval may be too narrow. Use many more paths."
        )
    elif few := too_few(paths, varied):
        yield few
    else:
        yield from _rare_residuals(run, is_built_in(problem) and not problem.smoothed, seen)
    if any(echoes(tally.heads) for tally in run.tallies):
        yield ECHO
    target = options.half_width(run.mean().value)
    if options.to_tolerance and varied and run.half_width(options.confidence) > target:
        yield f"The half-width did not reach {target:.2g}: the payoff's variance keeps growing."


def too_few(paths: int, varied: int) -> str | None:
    if paths < FEW_PATHS:
        return f"Only {paths} paths: the interval may be too narrow. Use {FEW_PATHS} or more."
    if 0 < varied < FEW_VARIED:
        return (
            f"Only {varied} of {paths} payoffs were non-zero, or differed from the rest: the "
            "interval may be too narrow. Use more paths."
        )
    return None if varied else ALL_ALIKE


def _is_foretold(run: Trial) -> bool:
    """Whether θ says that the run will seldom meet an event whose stake passes its interval.

    Neither the count nor the interval takes in the seed's own luck with that event.
    """
    term, tally = run.terms[0], run.tallies[0]
    stakes = [stake for chance, stake in run.estimator.rare if chance * term.count < _HANDFUL]
    if not any(stakes):
        return False
    error = run.mean().std_error
    if term.sobol:
        error = _usual(term, tally) / _USUAL * math.sqrt(term.scrambles) / term.count
    return max(stakes) > math.hypot(2 * error, run.resolution / 2)


def _rare_residuals(run: Trial, continuous: bool, seen: Mapping[Term, Tally]) -> Iterator[str]:
    """An interval that rests on a handful of samples depends on how many happened to come up."""
    tally = run.tallies[0]
    largest = max(_largest(other.f) for term, other in seen.items() if not term.integrand.cheap)
    least = _UNEXPLAINED * largest if continuous else _NOTABLE * tally.f.rms
    error = math.hypot(run.mean().std_error, run.resolution)
    for term, weight in zip(run.terms, (1.0, abs(run.coefficient)), strict=False):
        if weight * _outlier(term, seen) > max(least, 0.3 * error * term.count):
            yield HANDFUL
            return
    size, limits = _largest(tally.residual), _HEAVY.items()
    harmful = [index for index, share in limits if size > share * error * tally.f.count]
    if harmful and _tail_index(np.concatenate(tally.first)) > min(harmful):
        yield (
            "The samples have a heavy tail, whose far end a run can easily miss: the interval may "
            "be too narrow. Use many more paths."
        )
    elif not continuous and tally.residual.rms < FLOAT32 * tally.f.rms:
        yield (
            "Every payoff was matched exactly by its control. If the two can differ, that is a "
            "rare event which was missed, and the interval may be too narrow: use more paths."
        )


def _outlier(term: Term, seen: Mapping[Term, Tally]) -> float:
    """The size of any sample, in the run's `term` or its pilots, that outweighs the run's rest."""
    a, run = term.coefficient, seen[term].residual
    usual = _usual(term, seen[term]) if term.sobol else math.inf
    sizes = [0.0]
    for other, tally in seen.items():
        if other.integrand == term.integrand:
            residual = tally.residual
            # A pilot's residual has its own a, and counts if that makes little difference.
            alike = abs(a - other.coefficient) * tally.g.rms <= residual.rms / 2
            size = _largest(residual)
            if alike and residual.effective < _HANDFUL and size > run.rms * term.count**0.5 / 2:
                sizes.append(size)
            if other.sobol:
                # Where the payoff is smooth, a pilot's small scrambles all err more than the run's.
                size, own = np.quantile(_distances(other, tally, a), [1, 0.75])
                sizes.append(size if size > _STANDS_OUT * max(usual, own) else 0.0)
    return max(sizes)


def _largest(moments: Moments) -> float:
    """Roughly the largest deviation: the fourth root of the sum of fourth powers."""
    return moments.rms * math.pow(moments.count * moments.kurtosis, 0.25)


def _tail_index(samples: Array) -> float:
    """A low estimate of k for the heavier tail, where the sample of rank r lies near r^-k.

    It comes from the gaps between ranks, and so shows a tail whose far end was never sampled.
    """
    indices, ordered = [-math.inf], np.sort(samples.astype(np.float64))
    for values in (ordered[::-1], -ordered):
        depth = int(np.count_nonzero(values > values[min(len(values) // 4, 512)]))
        ranks = np.array([depth >> halvings for halvings in range(9) if depth >> halvings > 1])
        if depth >= 32 and (gaps := np.diff(values[ranks - 1])).all():
            x, y, weights = -np.log(ranks[1:]), np.log(gaps), np.sqrt(ranks[1:])
            whole, top = (np.polyfit(x[i:], y[i:], 1, w=weights[i:])[0] for i in (0, -4))
            # A power's gaps widen outwards. A wide one further in only parts two clusters.
            if top > _BOUNDED and gaps[-4:].max() > gaps[:-4].max(initial=0):
                indices.append(whole - 4.6 / math.sqrt(depth))  # Less four standard errors.
    return max(indices)


def _usual(term: Term, tally: Tally) -> float:
    """The distance within which three quarters of the scrambles lie."""
    return float(np.quantile(_distances(term, tally, term.coefficient), 0.75))


def _distances(term: Term, tally: Tally, a: float) -> Array:
    """Of each full scramble's sum from their median."""
    sums = term.residual_cells(tally, a).sum(axis=1)[: term.count // term.net]
    return np.asarray(np.abs(sums - np.median(sums)))


def about_hedge(run: Trial, problem: Problem) -> Iterator[str]:
    """A user's process may misstate its moments. Only a gross error shows in the hedge's mean."""
    g = run.tallies[0].g
    if (
        not has_our_paths(problem)
        and g.count >= _MANY
        and abs(g.mean) > _OFF * g.rms / g.count**0.5
    ):
        yield (
            f"The hedge's mean is {g.mean:.3g}, where it should be 0, so the value may be biased. "
            "Check the process's `predictable` and `surprise`, or use method sobol."
        )


def about_ranges(recipe: Recipe, model: Model, thetas: Iterable[Theta]) -> Iterator[str]:
    # A Greek's legs straddle θ, so θ is outside only if they all are.
    strays = [outside(recipe, theta, model.manifest.ranges) for theta in thetas]
    if all(strays):
        yield (
            f"θ is outside the model's training ranges ({'; '.join(strays[0])}). The estimate "
            "is still unbiased, but a model trained with a wider --range may be faster."
        )


def about_predictor(run: Trial, job: Job, gain: float | None) -> Iterator[str]:
    tally = run.tallies[0]
    if isinstance(job.model, Model) and tally.f.rms:  # No model is faster for a certain payoff.
        yield from about_ranges(job.features, job.model, (theta for _, theta in job.legs))
    if 0 < tally.f.rms < math.sqrt(_USEFUL) * tally.residual.rms:
        yield (
            "PEMC did not help: the predictor removes almost none of the variance here, so it "
            "loses to plain paths. The estimate is still unbiased. Retrain, or use method auto."
        )
    elif gain is not None and gain < 1:
        yield (
            f"PEMC did not help: at equal time it loses to plain paths here (gain {gain:.2g}). "
            "The estimate is still unbiased. Use method auto."
        )
