"""A `Problem` from a term sheet, which is a plain function of a market."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pemc_ray import processes
from pemc_ray.core import InputError, Parameter, Problem, innermost, is_real, items_of, unknown
from pemc_ray.problems._arguments import declared, label_of, parameter_of
from pemc_ray.problems._define import title_of
from pemc_ray.problems.pairs import Time, on_process
from pemc_ray.sheets import Tracer, rehearse

PROCESSES = ("gbm", "heston", "slv", "basket", "hjm", "shifted-hjm")


def define_from_payoff(
    function: Callable[..., Any], process: str, parameters: Sequence[Parameter] | None = None
) -> Problem:
    """A problem from a term sheet: a function that reads a market `m`, and makes payments.

    The function's keyword defaults join the process's parameters.

    >>> import numpy as np
    >>> import pemc_ray as pemc
    >>> def call(m, strike=100.0):
    ...     m.pay(1, np.maximum(m.price(1) - strike, 0))
    >>> round(pemc.estimate(define_from_payoff(call, "gbm"), seed=1).value, 2)
    8.92

    Args:
        process: gbm, heston, slv, basket, hjm or shifted-hjm.
        parameters: `Parameter`s for some of its arguments, to give them ranges and limits.

    Returns:
        A `Problem`, for `estimate`, `payments`, `greeks`, `train` and the rest.

    Raises:
        InputError: An argument has no default, or has the name of one of the process's parameters.
    """
    if (name := str(process).strip().lower()) not in PROCESSES:
        raise unknown("process", process, PROCESSES)
    if not is_payoff(function):
        raise InputError(
            "A term sheet is a Python function whose first argument is the market, with no "
            f"default, as in `def note(m, coupon=0.02)`. {function!r} is not one."
        )
    _, *others = inspect.signature(function).parameters.values()
    arguments = {p.name: p for p in others if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    if bare := [key for key, argument in arguments.items() if argument.default is argument.empty]:
        raise InputError(f"The term sheet's argument {bare[0]} has no default. Give it one.")
    given = declared(parameters, arguments)
    times, fingerprint, rights = rehearse(
        function, {key: p.default for key, p in arguments.items()}
    )
    own = [_parameter(given.get(k), argument, k in times) for k, argument in arguments.items()]
    counted = [p for p in own if isinstance(p, Time)]
    whole = [k for k, p in arguments.items() if all(type(x) is int for x in items_of(p.default))]

    def payoff(m: Tracer, terms: Mapping[str, Any], years: Callable[[Any], float]) -> Any:
        values = {**terms, **{p.name: p.in_years(terms[p.name], years) for p in counted}}
        return function(m, **values | {name: _whole(values[name]) for name in whole})

    inner = innermost(function)
    return on_process(
        getattr(processes, name.replace("-", "_").upper()),
        label_of(inner),
        title_of(inner).rstrip(".") or "A term sheet",
        own,
        payoff,
        fingerprint=fingerprint,
        place=_place(inner),
        rights=rights,
    )


def is_payoff(function: Any) -> bool:
    """A function of one replication has a default for every argument but a seed."""
    try:
        first = next(iter(inspect.signature(function).parameters.values()), None)
    except (TypeError, ValueError):
        return False
    is_plain = first and first.kind in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD)
    return bool(
        first and is_plain and first.default is first.empty and first.name not in ("seed", "rng")
    )


def _parameter(given: Parameter | None, argument: inspect.Parameter, is_time: bool) -> Parameter:
    name, default = argument.name, argument.default
    is_list = isinstance(default, list | tuple)
    if not given and is_list and all(map(is_real, default)):
        given = Parameter(name, tuple(map(float, default)))
    found = given or parameter_of(argument)
    if not (is_time or found.dated):
        return found
    time = dataclasses.replace(
        Time(**vars(found)), dated=True, unit=found.unit or "years", parse=None
    )
    return (
        time
        if time.default is None or is_list
        else dataclasses.replace(time, default=time.read(time.default))
    )


def _whole(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_whole, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _place(function: Any) -> str:
    file = getattr(function, "__globals__", {}).get("__file__", "FILE.py")
    with contextlib.suppress(ValueError):
        file = Path(file).relative_to(Path.cwd())
    return f"{file}:{getattr(function, '__name__', 'FUNCTION')}"
