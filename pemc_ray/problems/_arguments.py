"""What an argument of a user's function stands for, by its name, annotation and default."""

import ast
import enum
import functools
import inspect
import random
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pemc_ray.core import InputError, Parameter, is_real, unknown


def says(argument: inspect.Parameter, kind: str) -> bool:
    """Annotations may be text, and may be optional."""
    hint = argument.annotation
    text = hint if isinstance(hint, str) else inspect.formatannotation(hint)
    return kind in re.findall(r"\w+", text) and not re.search(r"(?<!Optional)(?<!Union)\[", text)


def randomness_of(argument: inspect.Parameter) -> type:
    for kind in (random.Random, np.random.RandomState, np.random.Generator):
        wanted = says(argument, kind.__name__) and not says(argument, "int")
        if wanted or isinstance(argument.default, kind):
            return kind
    if argument.default is random:
        return random.Random
    if argument.default is np.random:
        return np.random.RandomState
    return np.random.Generator if argument.name == "rng" else int


def parameter_of(argument: inspect.Parameter) -> Parameter:
    name, default = argument.name, argument.default
    if default is argument.empty or argument.kind is argument.POSITIONAL_ONLY:
        raise InputError(
            f"The function's argument {name} must be a keyword with a default. Give it one, or "
            "call the function from another of your own. If it is a seed, use --seed-argument. "
            "If it is the market of a term sheet, give --process."
        )
    if isinstance(default, bool):
        return Parameter(name, default)
    if is_real(default) and np.isfinite(float(default)) and not isinstance(default, enum.Enum):
        integer = says(argument, "int") and not says(argument, "float")
        return Parameter(name, int(default) if integer else float(default))
    return Parameter(name, default, parse=functools.partial(_read, name, default))


def _read(name: str, default: Any, value: Any) -> Any:
    """Objects pass as they are. Text, as from a command line, is read as Python would read it."""
    if not isinstance(value, str) or type(default) is str:
        return value
    if isinstance(default, enum.Enum):
        if value not in (members := type(default).__members__):
            raise unknown(name, value, members)
        return members[value]
    try:
        read = float(value) if value.strip() == "inf" else ast.literal_eval(value.strip())
    except (ValueError, SyntaxError):
        if default is None or isinstance(default, Path):
            return value if default is None else Path(value)
        raise InputError(
            f"{name} is a {type(default).__name__}, and {value!r} cannot be read as one. Write it "
            "as in Python, or set it from Python."
        ) from None
    if type(default) in (list, tuple, np.ndarray):
        items = list(read) if isinstance(read, list | tuple) else [read]
        return np.array(items) if isinstance(default, np.ndarray) else type(default)(items)
    return read


def declared(parameters: Any, arguments: Collection[str] | None) -> dict[str, Parameter]:
    """The `Parameter`s that the user gave for these arguments, or for any, by name."""
    if isinstance(parameters, Mapping) or not all(
        isinstance(p, Parameter) for p in parameters or ()
    ):
        raise InputError(f"parameters must be a list of Parameter, not {parameters!r}.")
    for parameter in parameters or ():
        if arguments is not None and parameter.name not in arguments:
            raise unknown("argument", parameter.name, arguments)
    return {parameter.name: parameter for parameter in parameters or ()}


def label_of(function: Any) -> str:
    """For the store: the names of its file and of the function."""
    source = getattr(function, "__globals__", {}).get("__file__")
    plain = getattr(function, "__name__", type(function).__name__)
    label = f"{Path(source).resolve().stem}.{plain}" if source else plain
    return re.sub(r"[^\w.-]", "_", label)[-48:].lstrip(".-")
