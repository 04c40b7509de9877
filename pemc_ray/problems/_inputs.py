"""The one way from a user's inputs to θ. It knows where each value came from."""

import datetime
import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pemc_ray.core import InputError, Problem, Theta
from pemc_ray.market import FRESH_DAYS, Curve, Surface
from pemc_ray.problems._registry import has_our_paths, is_built_in
from pemc_ray.problems._sheet_problem import SheetProblem

#: In a built-in problem, each of these leaves the others without effect.
OVERRULES = {
    "curve": ("rate", "f0", "curve_rise", "curve_speed"),
    "surface": ("sigma0", "vol_decay"),
    "surfaces": ("vols",),
    "fixing_times": ("fixings",),
    "observation_times": ("observations",),
    "exercise_times": ("exercises",),
    "payment_times": ("tenor", "period"),
}
#: Each of these is enough to set aside a curve or a surface that a later source gives.
IN_PLACE_OF = {"rate": "curve", "f0": "curve", "sigma0": "surface", "vols": "surfaces"}


@dataclass(frozen=True, eq=False)
class Source:
    """Values that reach a problem together: flags, a row of a book, its market files or a fit."""

    #: As the user knows it, such as a file's name.
    name: str
    values: Mapping[str, Any] = field(default_factory=dict)
    kind: Literal["given", "fit", "sweep"] = "given"
    #: The parameters that it has a place for, and leaves empty.
    blank: tuple[str, ...] = ()
    #: Why it gives this problem no market, though it has one for others.
    gap: str = ""
    warnings: tuple[str, ...] = ()
    #: Of a fit that was read from one.
    file: str = ""
    #: Of a fit: its quotes, and by parameter how far a unit rise in each moves that.
    quotes: tuple[Mapping[str, float], ...] = ()
    responses: Mapping[str, Any] = field(default_factory=dict)

    @property
    def day(self) -> datetime.date | None:
        """The day of a fit, if it says."""
        return self.values.get("valuation_date") or _day_of_curve(self.values)


@dataclass(frozen=True, eq=False)
class Inputs(Mapping[str, Any]):
    """The values that are not defaults. Every function takes it as its `parameters`."""

    problem: Problem
    sources: tuple[Source, ...]
    origins: Mapping[str, Source]

    def __getitem__(self, name: str) -> Any:
        return self.origins[name].values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.origins)

    def __len__(self) -> int:
        return len(self.origins)

    @functools.cached_property
    def theta(self) -> Theta:
        """Raises `InputError` if a value is wrong."""
        return self.problem.theta(dict(self))

    @property
    def day(self) -> datetime.date | None:
        """The day from which times count, if anything says."""
        if (day := self.get("valuation_date")) is None:
            return _day_of_curve(self)
        read = self.problem.parameter("valuation_date").read(day)
        return read if isinstance(read, datetime.date) else None

    @property
    def markets(self) -> dict[str, list[Curve | Surface]]:
        """The curves and surfaces, by parameter."""
        listed = {k: v if isinstance(v, list | tuple) else [v] for k, v in self.items()}
        return {k: [*v] for k, v in listed.items() if v and isinstance(v[0], Curve | Surface)}

    @property
    def warnings(self) -> list[str]:
        """About the sources themselves, whatever the trade."""
        found = [warning for source in self.sources for warning in source.warnings]
        for fit in (source for source in self.sources if source.kind == "fit"):
            if fit.day and self.day and abs(age := (self.day - fit.day).days) > FRESH_DAYS:
                found.append(
                    f"The fit in {fit.name} is of {fit.day}, {abs(age)} days "
                    f"{'before' if age > 0 else 'after'} the valuation date, {self.day}. "
                    "Calibrate to that day's quotes."
                )
        return found


def gather(problem: Problem, *sources: Source, varied: Iterable[str] = ()) -> Inputs:
    """Each value from the first source that gives it, or that gives something in its place.

    A sweep sets aside only a fit's values, as do the names in `varied`, which the caller will
    supply itself. What the user gave beside them stays, to be judged by the problem.
    """
    origins: dict[str, Source] = {}
    for source in sources:
        taken = {name for name, origin in origins.items() if origin.kind != "sweep"}
        if source.kind == "fit":
            taken |= {*origins, *varied}
        if has_our_paths(problem):
            own = users_terms(problem)
            taken |= {rival for name in taken - own for rival in _rivals(name)} - own
        curve = origins["curve"].values["curve"] if "curve" in origins else None
        if source.kind == "fit" and _is_of_another_day(curve, source):
            taken.add("valuation_date")
        origins |= {name: source for name in source.values if name not in taken}
    return Inputs(problem, sources, origins)


def inputs_of(problem: Problem, parameters: Mapping[str, Any] | None) -> Inputs:
    """For the `parameters` of a public function."""
    if isinstance(parameters, Inputs):
        return parameters
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"Give parameters as a dict of names and values, not {parameters!r}.")
    return gather(problem, Source("given", parameters or {}))


def users_terms(problem: Problem) -> frozenset[str]:
    """The arguments of a user's term sheet. Their names mean nothing to us, whatever they are."""
    return (
        problem.terms
        if isinstance(problem, SheetProblem) and not is_built_in(problem)
        else frozenset()
    )


def _rivals(name: str) -> tuple[str, ...]:
    return (IN_PLACE_OF[name],) if name in IN_PLACE_OF else OVERRULES.get(name, ())


def _day_of_curve(values: Mapping[str, Any]) -> datetime.date | None:
    return getattr(values.get("curve"), "date", None)


def _is_of_another_day(curve: Any, fit: Source) -> bool:
    """Such a curve brings its own valuation date. One that just precedes the quotes does not."""
    day = getattr(curve, "date", None)
    if not (day and fit.day) or day == _day_of_curve(fit.values):
        return False
    return not 0 <= (fit.day - day).days <= FRESH_DAYS
