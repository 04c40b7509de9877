"""Finding a problem: a built-in by its name, or a user's by `file.py:name` or `module:name`."""

import contextlib
import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from pemc_ray.core import InputError, Problem, failing_line, unknown
from pemc_ray.problems._sheet_problem import SheetProblem

_UNDER = " under "
_FAMILIES = ("swaption", "rates", "equity", "ambulance")
# A family is imported only when it is wanted. A name with any other last word is equity's.
_LAST_WORDS = {"swaption": "swaption", "swap": "rates", "cap": "rates", "diversion": "ambulance"}


def _family(name: str) -> dict[str, Problem]:
    return {p.name: p for p in importlib.import_module(f"pemc_ray.problems.{name}").PROBLEMS}


def built_in() -> dict[str, Problem]:
    """Every built-in problem, by name."""
    return {name: problem for family in _FAMILIES for name, problem in _family(family).items()}


def is_built_in(problem: Problem) -> bool:
    loaded = (family for family in _FAMILIES if f"pemc_ray.problems.{family}" in sys.modules)
    return any(_family(family).get(problem.name) is problem for family in loaded)


def has_our_paths(problem: Problem) -> bool:
    """Whether its market is one of the built-in models."""
    return isinstance(problem, SheetProblem) or is_built_in(problem)


def under(reference: str, process: str | None) -> str:
    """The one reference to a term sheet under a process, which `resolve` takes."""
    if process and ":" not in reference:
        raise InputError(
            f"A process is for a term sheet, which is named as file.py:function. {reference} is "
            "not one, so leave the process out."
        )
    return f"{reference}{_UNDER}{process.strip().lower()}" if process else reference


def names_a_payoff(reference: str) -> bool:
    from pemc_ray.problems._from_payoff import is_payoff

    source, _, name = reference.rpartition(":")
    try:
        return is_payoff(vars(_imported(source)).get(name))
    except InputError:  # `resolve` will say why.
        return False


def resolve(problem: str | Problem, seed_argument: str | None = None) -> Problem:
    """The problem for a built-in's name, `file.py:name` or `module:name`.

    That name may be a function's, and `seed_argument` is then as in `define_from_function`.
    """
    if isinstance(problem, Problem):
        return problem
    if not isinstance(problem, str):
        hint = " Make one with `define_from_function`." * callable(problem)
        raise InputError(f"Give a problem's name or a Problem, not {problem!r}.{hint}")
    if problem.endswith(".py"):
        raise InputError(f"Say which problem in the file, as {problem}:name.")
    if ":" in problem:
        return _load(problem, seed_argument)
    last = "" if problem.endswith("variance-swap") else problem.rpartition("-")[2]
    family = _family(_LAST_WORDS.get(last, "equity"))
    if problem not in (found := family if problem in family else built_in()):
        raise unknown("problem", problem, found)
    return found[problem]


def _imported(source: str) -> ModuleType:
    is_file = source.endswith(".py") or "/" in source
    if is_file and not (path := Path(source).expanduser()).is_file():
        raise InputError(f"There is no file {source}. Give a problem as path/to/file.py:name.")
    try:
        return _from_file(path.resolve()) if is_file else _from_module(source)
    except SyntaxError as error:
        raise InputError(
            f"Cannot import {source}: {error.msg}\n  {error.filename}, line {error.lineno}\n"
            f"    {(error.text or '').strip()}"
        ) from error
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{source}.".startswith(f"{error.name}."):
            raise InputError(f"There is no module {source}. For a file, end it in .py.") from None
        cause = f"{type(error).__name__}: {error}\n{failing_line(error)}".strip()
        raise InputError(f"Cannot import {source}: {cause}") from error


def _load(reference: str, seed_argument: str | None) -> Problem:
    source, _, name = reference.rpartition(":")
    name, _, process = name.partition(_UNDER)
    module = _imported(source)
    if process and name in vars(module):
        from pemc_ray.problems._from_payoff import define_from_payoff

        if isinstance(vars(module)[name], Problem):
            raise InputError(f"{source}:{name} is already a Problem, so leave the process out.")
        return define_from_payoff(vars(module)[name], process)
    problems = {key: value for key, value in vars(module).items() if isinstance(value, Problem)}
    if callable(function := vars(module).get(name)):
        from pemc_ray.problems._from_function import define_from_function

        try:
            return define_from_function(function, seed_argument=seed_argument)
        except InputError as error:
            raise InputError(
                f"{reference} is not a Problem, and cannot be called for one replication. {error}"
            ) from None
    if name in vars(module) and name not in problems:
        raise InputError(
            f"{reference} is not a Problem or a function. Make one with `pemc_ray.define`, or "
            "`combine` a process and a contract."
        )
    if name not in problems:
        own = (
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        )
        raise unknown(f"problem in {source}", name, [*problems, *own])
    return problems[name]


def _from_file(path: Path) -> ModuleType:
    # The name keeps two files of one stem apart, and loads an edited file again.
    digest = hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:12]
    if (name := f"_pemc_user_{digest}") not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        if not spec:
            raise ImportError("a problem's file must end in .py")
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            with _importing_from(path.parent):
                # Python's cached bytecode can miss an edit that is made within a second.
                exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _from_module(name: str) -> ModuleType:
    with _importing_from(Path.cwd()):
        return importlib.import_module(name)


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """As when Python runs a script, the files beside it can be imported."""
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
