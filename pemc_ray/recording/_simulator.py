"""Calling a user's function once for each replication: seeded, recorded, quiet and on a clock."""

import atexit
import contextlib
import copy
import dataclasses
import math
import os
import random
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pemc_ray.core import InputError, PemcError, SimulationError, Theta, describe, named_values
from pemc_ray.recording import _numpy_random as numpy_random, _python_random as python_random
from pemc_ray.recording._folder import Home
from pemc_ray.recording._names import Naming
from pemc_ray.recording._patches import Patches
from pemc_ray.recording._reach import reachable
from pemc_ray.recording._recording import ALL, TAPS, Origin, Recording, Trace
from pemc_ray.recording._sources import Uniforms

# Odd, so that a run's seeds all differ. They stay below 2**31, since models add to them.
_STRIDE, _SEEDS = 1_327_217_885, 2**31
_FRAMES = 12
# A parameter of this many bytes is shared between replications, and not copied for each.
_LARGE = 2**20
_lock = threading.RLock()


@dataclass(frozen=True, kw_only=True)
class Request:
    """What decides a replication, beside its number."""

    theta: Theta
    seed: int
    #: The generators that make their own draws. With None they all do, and nothing is recorded.
    alone: Collection[Origin] | None = ()
    naming: Naming = dataclasses.field(default_factory=Naming)
    #: The laws that are no longer recorded, since their sources explain nothing.
    idle: frozenset[str] = frozenset()
    #: Whether an output may be a list of numbers.
    lists: bool = False
    #: Seconds for one replication.
    timeout: float | None = None
    quiet: bool = True
    #: What its errors call θ, if that has a name.
    label: str = ""

    @property
    def place(self) -> str:
        return f"in {self.label}, " * bool(self.label) + f"at θ: {describe(self.theta)}"


@dataclass(frozen=True)
class Replication:
    number: int
    #: Each is a float, or for a list an array.
    outputs: dict[str, Any]
    trace: Trace
    seconds: float
    #: The generators that it drew from, and that take no seed.
    unseeded: tuple[str, ...]


class _Overtime(BaseException):
    """No `except Exception` in a model can swallow it."""


@dataclass(frozen=True, eq=False)
class Simulator:
    """A function that makes one replication."""

    function: Callable[..., Any]
    #: The arguments that take randomness, each with what it takes: int, or a class of generator.
    seeded: Mapping[str, type]
    #: The parameters that are passed as an int when they are whole.
    whole: frozenset[str]
    home: Home | None = None
    #: The one output to read, if not all.
    output: str | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Where the model's folder has had to be copied, the paths that it holds follow."""
        vars(self).update(state)
        if self.home and self.home.original:
            for slot in reachable({"model": self.function}, self.home.holds):
                if slot.put:
                    slot.put(self.home.moved(slot.value))

    def replicate(self, request: Request, numbers: range) -> list[Replication]:
        """Everything that it patches or seeds is as it was when this returns."""
        done: list[Replication] = []
        uniforms = Uniforms(request.seed)
        if ALL in request.idle:
            request = dataclasses.replace(request, alone=None)
        with _lock, self.home.entered() if self.home else contextlib.nullcontext():
            if Recording.current:
                raise InputError("A recorded model cannot estimate another. Call that one plainly.")
            while len(done) < len(numbers):
                roots = {"model": self.function, **request.theta}
                patches = Patches(roots, request.idle, swap=request.alone is not None)
                with _muted() if request.quiet else contextlib.nullcontext(), patches:
                    for number in numbers[len(done) :]:
                        replication = self._one(request, number, uniforms, patches)
                        if patches.are_stale():  # It must go as it would in any other process.
                            break
                        done.append(replication)
        return done

    def _one(
        self, request: Request, number: int, uniforms: Uniforms, patches: Patches
    ) -> Replication:
        started = time.perf_counter()
        recording = Recording(uniforms, number, request.alone, request.naming, request.idle)
        seed = (uniforms.entropy("seeds", 0) + _STRIDE * number) % _SEEDS

        def fault(what: str) -> SimulationError:
            given = "".join(f", {k}={seed}" for k, kind in self.seeded.items() if kind is int)
            idle = f" --unrecorded {','.join(sorted(request.idle))}" * bool(request.idle)
            return SimulationError(
                f"{what}\n  {request.place}\n  in replication {number} "
                f"(seed {request.seed}){given}. To run it alone, give --seed {request.seed} "
                f"--replication {number}{idle}."
            )

        try:
            arguments = {k: self._fresh(k, v, patches) for k, v in request.theta.items()}
            patches.begin(recording)
            for name, kind in self.seeded.items():
                real = request.alone is None
                arguments[name] = seed if kind is int else _generator(kind, name, recording, real)
            Recording.current = recording
            with _alarm(request.timeout):
                returned = self.function(**arguments)
        except _Overtime as error:
            late = f"The model outlasted its timeout of {request.timeout:g} s."
            raise fault(f"{late}\n{_traceback(error)}") from None
        except PemcError:
            raise
        except (Exception, SystemExit) as error:
            raised = f"The model raised {type(error).__name__}: {error}"
            raise fault(f"{raised}\n{_traceback(error)}") from error
        finally:
            Recording.current, trace = None, recording.finish()
            TAPS.clear()
        try:
            outputs = _outputs(returned, self.output, request.lists)
        except SimulationError as error:
            raise fault(str(error)) from None
        return Replication(
            number, outputs, trace, time.perf_counter() - started, patches.unseeded()
        )

    def _fresh(self, name: str, value: Any, patches: Patches) -> Any:
        """A replication may edit its arguments, and the next must not see that."""
        if isinstance(value, float):
            return int(value) if name in self.whole and value.is_integer() else value
        value = self.home.moved(value) if self.home else value
        if isinstance(value, int | str | None) or sys.getsizeof(value) > _LARGE:
            return value
        try:
            return copy.deepcopy(value, patches.kept())
        except Exception:  # Such as an open file.
            return value


def _generator(kind: type, name: str, recording: Recording, real: bool) -> Any:
    origin, seed = Origin(name, f"the argument {name}"), recording.entropy(f"argument {name}")
    if kind is random.Random:
        python_random.key(own := random.Random(0), recording, origin, seed)
        return own
    made = kind(np.random.PCG64(seed))
    numpy_random.key(twin := numpy_random.twin(made), recording, origin, seed)
    return made if real else twin


def _outputs(returned: Any, only: str | None, lists: bool) -> dict[str, Any]:
    if type(returned) is float and only in (None, "value") and math.isfinite(returned):
        return {"value": returned}
    if dataclasses.is_dataclass(returned):
        returned = vars(returned)
    if hasattr(returned, "columns") and len(returned) == 1:  # A data frame.
        returned = returned.iloc[0]
    elif lists and getattr(returned, "ndim", 0) == 1 and not _has_names(returned):
        returned = {"value": returned}
    named = named_values(returned) or {"value": returned}
    # Text is a label, such as a scenario's name.
    named = {name: value for name, value in named.items() if not isinstance(value, str)} or named
    if only is not None and only not in named:
        raise SimulationError(f"The model gave no output {only!r}. It gave: {', '.join(named)}.")
    read = _items if lists else _number
    return {name: read(name, value) for name, value in named.items() if only in (None, name)}


def _has_names(series: Any) -> bool:
    return any(isinstance(label, str) for label in getattr(series, "index", ()))


def _items(name: str, value: Any) -> Any:
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return _number(name, value)
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        items = np.array(value if hasattr(value, "ndim") else list(value), float)
        is_whole = np.isfinite(items).all() and not np.ma.is_masked(value)
        if items.ndim == 1 and is_whole and not isinstance(value, Mapping):
            return items
    raise SimulationError(
        f"The model's output {name!r} is {_shown(value)}, and must be a flat list of finite "
        "numbers."
    )


def _shown(value: Any) -> str:
    return " ".join(repr(value).split())[:60]


def _number(name: str, value: Any) -> float:
    number = math.nan
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not (isinstance(value, str) or np.ma.is_masked(value)):
            number = float(value if type(value) is float else np.asarray(value).item())
    if not math.isfinite(number):
        fix = "Leaving such replications out would bias the mean, so give each a value"
        if isinstance(value, list | tuple) or (hasattr(value, "ndim") and value.ndim):
            fix = "Return the list's mean, or give --quantile for a quantile of all the items"
        raise SimulationError(
            f"The model's output {name!r} is {_shown(value)}, and must be one finite number. "
            f"{fix}, or choose another output with --output."
        )
    return number


def _traceback(error: BaseException) -> str:
    # SimPy raises a copy of what a process raised.
    while type(error.__cause__) is type(error):
        error = error.__cause__
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(os.path.dirname(__file__))]
    return "Traceback:\n" + "".join(traceback.format_list(own[-_FRAMES:])).rstrip()


@contextlib.contextmanager
def _alarm(seconds: float | None) -> Iterator[None]:
    """Where there can be no signal, a late replication is refused once it has ended."""
    started = time.perf_counter()
    on_main = threading.current_thread() is threading.main_thread()
    if not (seconds and on_main and hasattr(signal, "setitimer")):
        yield
    else:

        def ring(*_: object) -> None:
            raise _Overtime

        handler = signal.signal(signal.SIGALRM, ring)
        timer = signal.setitimer(signal.ITIMER_REAL, seconds, 1.0)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, *timer)
            signal.signal(signal.SIGALRM, handler)
    if seconds and time.perf_counter() - started > seconds:
        raise _Overtime


@contextlib.contextmanager
def _muted() -> Iterator[None]:
    """Python's streams, and the descriptors under them, which loggers and C code write to."""

    def flush() -> None:
        for stream in (sys.__stdout__, sys.__stderr__):
            with contextlib.suppress(AttributeError, OSError, ValueError):
                stream.flush()  # type: ignore[union-attr]

    with contextlib.ExitStack() as undo:
        flush()
        for descriptor in (1, 2):
            with contextlib.suppress(OSError):
                undo.callback(os.close, saved := os.dup(descriptor))
                undo.callback(os.dup2, saved, descriptor)
                os.dup2(_SINK.fileno(), descriptor)
        undo.callback(flush)
        undo.enter_context(contextlib.redirect_stdout(_SINK))
        undo.enter_context(contextlib.redirect_stderr(_SINK))
        yield


# It stays open, since a model may keep it in a logger.
_SINK = open(os.devnull, "w", encoding="utf-8")  # noqa: SIM115
atexit.register(_SINK.close)
