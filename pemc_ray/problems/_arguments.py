"""What an argument of a user's function stands for, by its name, annotation and default."""

import ast
import enum
import functools
import inspect
import random
import re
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
            "call the function from another of your own. If it is a seed, use --seed-argument."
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
