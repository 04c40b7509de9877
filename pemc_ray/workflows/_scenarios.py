"""A trade under scenarios: the θ that each gives it, and the change in its value."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from pemc_ray.core import InputError, Problem, Theta, blame, is_real, message_of
from pemc_ray.evaluation import Interval, Job, Options, Result, changes_from
from pemc_ray.market import Curve, Surface, raised
from pemc_ray.problems import Risks, moved, users_terms
from pemc_ray.processes import factor_count
from pemc_ray.readers import Shock, subject_of

Scenarios: TypeAlias = Mapping[str, Sequence[Shock]]

#: The parameters that each move changes. In each group, the first that has a value stands for all.
_MOVED: dict[str, list[tuple[str, ...]]] = {
    "spot": [("spot",), ("spots",)],
    "curve": [("curve", "rate", "f0"), ("discount_curve",)],
    "volatility": [("surface", "surfaces", "vol", "vols", "sigma0"), ("v0",), ("long_variance",)],
}
_VARIANCES, _BY_ASSET = ("v0", "long_variance"), ("spots", "vols", "surfaces", "dividends")


def movable(problems: Sequence[Problem]) -> dict[str, bool]:
    """The parameters that a scenario may name, and whether each is a rate."""
    numbers = (p for problem in problems for p in problem.parameters if not p.dated)
    return {
        p.name: p.unit == "decimal"
        for p in numbers
        if p.is_number or p.is_list or p.market == "curve"
    }


def assets_in(underlying: str, count: int) -> list[str]:
    """A basket's `underlying` may name each of its assets. Otherwise this is empty."""
    for names in (re.split(r"[,;|/+]", underlying), underlying.split()):
        if len(names) == count and all(map(str.strip, names)):
            return list(map(str.strip, names))
    return []


def changes_under(
    scenarios: Scenarios, job: Job, labels: Sequence[str], price: Result, options: Options
) -> tuple[dict[str, Interval | str], set[str]]:
    """For each, the change or why there is none. With them come the columns that moved the trade.

    `labels` are its underlying, its currency and its kind.
    """
    problem, theta = job.problem, job.theta
    with blame(theta):
        risks = problem.greeks(theta) if problem.greeks else None
    held = dict(risks.held) if isinstance(risks, Risks) else {}
    found, jobs, used = dict[str, Interval | str](), dict[str, Job](), set[str]()
    for name, shocks in scenarios.items():
        values = dict[str, Any]()
        try:
            for shock, key, value in _moves(problem, {**theta, **held}, shocks, labels):
                values[key] = value
                used.add(shock.column)
            if values and isinstance(risks, Risks):
                values = {**held, **values, **risks.crossed({**held, **values})}
            found[name] = Interval(0.0, 0.0, 0.0, 0.0)
            jobs |= {name: job.at(moved(problem, theta, values))} if values else {}
        except InputError as error:
            found[name] = message_of(error)
    return found | changes_from(job, jobs, price, options), used


def _moves(
    problem: Problem, theta: Theta, shocks: Sequence[Shock], labels: Sequence[str]
) -> Iterator[tuple[Shock, str, Any]]:
    """A later one replaces an earlier. So an underlying's own move comes last, and holds."""
    count, own = len(theta.get("spots") or [0]), users_terms(problem)
    assets = list(map(subject_of, assets_in(labels[0], count)))
    wholes, lists = ["", *map(subject_of, labels[::-1])], dict[str, list[Any]]()
    for shock in sorted(
        shocks, key=lambda s: wholes.index(s.subject) if s.subject in wholes else len(wholes)
    ):
        is_whole, groups = shock.subject in wholes, _MOVED.get(shock.target, [(shock.target,)])
        for group in groups * (is_whole or shock.subject in assets):
            known = (
                k for k in group if theta.get(k) is not None and (k not in own or k == shock.target)
            )
            if not (name := next(known, None)) or not shock.amount:
                continue
            if "sigma0" in theta and name not in own:
                if name == "correlation" and factor_count(theta) == 1:
                    continue
                if shock.unit == "points" and shock.target == "volatility":
                    raise InputError(
                        f"{shock.column} is in points, but a rate's volatility is in bp. Write bp "
                        "or %, or head the column 'equity volatility'."
                    )
            if name in _BY_ASSET and isinstance(items := theta[name], tuple):
                each = lists.setdefault(name, list(items := items * (count // len(items))))
                for k in (k for k in range(count) if is_whole or assets[k] == shock.subject):
                    each[k] = _shocked(name, items[k], shock)
                yield shock, name, tuple(each)
            elif is_whole:
                yield shock, name, _shocked(name, theta[name], shock)


def _shocked(name: str, value: Any, shock: Shock) -> Any:
    def shift(old: Any) -> Any:
        return old * (1 + shock.amount) if shock.is_relative else old + shock.amount

    def volatility(old: Any) -> Any:
        if np.any(((new := shift(old)) < 0) & (old >= 0)):
            raise InputError(
                f"{shock.column} takes a volatility in {name} below 0. Use a smaller move."
            )
        return new

    if isinstance(value, Curve):
        return raised(value, shock.amount)
    if isinstance(value, Surface):
        return value.with_vols(volatility(value.vols))
    if name == "correlation" and np.ndim(value) == 2:
        return np.where(np.eye(len(value)), 1.0, shift(np.array(value))).tolist()
    if isinstance(value, tuple):
        return tuple(_shocked(name, item, shock) for item in value)
    if not is_real(value):
        raise InputError(f"{name} is no number, so {shock.column} cannot move it.")
    is_root = shock.target == "volatility" and name in _VARIANCES
    return float(volatility(np.sqrt(value)) ** 2 if is_root else shift(value))
