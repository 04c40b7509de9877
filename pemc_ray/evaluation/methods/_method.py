"""What a method is. Planning, execution and inference read these fields, and never its name."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

from pemc_ray.core import InputError
from pemc_ray.evaluation.sampling import PAYOFFS, Integrand, Samplers


@dataclass(frozen=True)
class Estimator:
    """One case of:  mean over n paths of [f - a g]  +  a × the mean of g."""

    method: "Method"
    paths: Integrand
    #: The mean of g is that of N draws, or else it is known.
    draws: Integrand | None = None
    _: KW_ONLY
    control_mean: float = 0.0
    #: Whether to use Sobol points wherever an integrand takes them. With None, a pilot decides.
    sobol: bool | None = True
    #: a, and N / n, where pilots are not to choose them.
    coefficient: float | None = None
    draws_per_path: int | None = None
    #: Whether f is the problem's own payoff, so that it shows the variance of plain paths.
    sees_payoffs: bool = True
    #: The rare events of its paths, as `rare_in` gives them.
    rare: tuple[tuple[float, float], ...] = ()

    @property
    def plain(self) -> bool:
        """Whether this is plain Monte Carlo, against which gains are measured."""
        return self.paths == PAYOFFS and not self.sobol

    @property
    def rarest(self) -> float:
        """The chance that a path meets the rarest event that bears on the mean."""
        return min((chance for chance, stake in self.rare if stake), default=1.0)


def rare_in(samplers: Samplers, paths: Integrand) -> tuple[tuple[float, float], ...]:
    """The chance and the stake of each rare event."""
    return samplers[paths].rare


@dataclass(frozen=True)
class Method:
    """A way to estimate a mean. Its estimators must be unbiased."""

    name: str
    #: Those that it offers for a job. If it has none, the rest of the sentence "Method NAME …".
    estimators: Callable[[Samplers], list[Estimator] | str]
    _: KW_ONLY
    uses_model: bool = False
    makes_draws: bool = False


def offers(methods: Sequence[Method], samplers: Samplers) -> list[Estimator]:
    """Raises `InputError` if there are none."""
    found = [method.estimators(samplers) for method in methods]
    if not (offered := [each for some in found if not isinstance(some, str) for each in some]):
        name = samplers.job.problem.name
        raise InputError(f"For {name}, method {methods[0].name} {found[0]}. Or use method auto.")
    return offered
