"""Flags, market files and fits, as the sources from which `gather` makes a trade's inputs."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pemc_ray.core import InputError, Problem
from pemc_ray.market import Quotes
from pemc_ray.problems import Inputs, Source, gather, has_our_paths, model_of, resolve, users_terms
from pemc_ray.readers import FileOptions, with_files
from pemc_ray.workflows._calibration import Calibration, read_calibration


@dataclass(frozen=True)
class NamedFit:
    """A calibration, with the name by which its user knows it."""

    name: str
    calibration: Calibration
    file: str = ""

    @staticmethod
    def of(fit: Calibration | str | os.PathLike[str]) -> "NamedFit":
        if isinstance(fit, Calibration):
            return NamedFit("the calibration", fit)
        if not isinstance(fit, str | os.PathLike):
            raise InputError(f"parameters must be a Calibration or its file, not {fit!r}.")
        return NamedFit(os.path.basename(fit), read_calibration(fit), os.fspath(fit))

    def source(self, problem: Problem) -> Source:
        """Raises `InputError` if the fit is of another model."""
        fitted = resolve(self.calibration.problem)
        if not same_model(fitted, problem):
            raise InputError(
                f"The parameters are a fit of {fitted.name}, not of {problem.name}. "
                f"Calibrate {problem.name}."
            )
        known, own = known_to(problem, self.calibration.parameters), users_terms(problem)
        values = {name: value for name, value in known.items() if name not in own}
        for name in self.calibration.parameters.keys() - values.keys():
            fitted.parameter(name)  # A misspelt name must not leave its parameter at the default.
        other = (
            model_of(problem.name) == "swaption"
            and len({p.name.startswith("shifted") for p in (fitted, problem)}) > 1
        )
        warning = (
            f"The parameters were fitted for {fitted.name}, so {problem.name} will miss the "
            "quotes by more."
        )
        quotes: Any = {"quotes": self.calibration.rows, "responses": self.calibration._responses}
        return Source(
            self.name, values, "fit", warnings=(warning,) * other, file=self.file, **quotes
        )


def same_model(one: Problem, other: Problem) -> bool:
    """Whether one market serves both."""
    if has_our_paths(one) and has_our_paths(other):
        return model_of(one.name) == model_of(other.name)
    return one.name == other.name


def known_to(problem: Problem, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, less those that the problem lacks, such as another contract's terms."""
    names = {parameter.name for parameter in problem.parameters}
    return {name: value for name, value in values.items() if name in names}


def read_inputs(
    problem: Problem,
    values: Mapping[str, Any],
    files: FileOptions,
    fit: NamedFit | None,
    varied: Iterable[str] = (),
) -> Inputs:
    """The user's own values and market files, and a fit for the rest. `varied` is `gather`'s."""
    own = Source("given", with_files(problem, values, files))
    return gather(problem, own, *([fit.source(problem)] if fit else []), varied=varied)


def quoted(quotes: Quotes) -> list[str]:
    """What quotes say of their own day's market, which an earlier fit must not replace."""
    said = {name: getattr(quotes, name) for name in ("spot", "rate", "dividend", "curve")}
    said |= {"valuation_date": quotes.date} | ({"curve": quotes.curves} if quotes.curves else {})
    return [name for name, value in said.items() if value is not None]
