"""A run's options, with their checks and help. Every function and command takes them from here."""

import dataclasses
import enum
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, cast

from pemc_ray import core
from pemc_ray.core import InputError, is_real, unknown, whole

if TYPE_CHECKING:
    from pemc_ray.evaluation.methods import Method
    from pemc_ray.evaluation.sampling import Function
    from pemc_ray.store import Location, Model

F = TypeVar("F", bound=Callable[..., Any])

_AUTO, _SIZE, _MODEL, _RAY = "auto", "Size of the run", "Model", "Ray"


def _option(flag: type | None, text: str, group: str | None = None, default: Any = None) -> Any:
    """`flag` is its type on the command line, if it can be given there."""
    return dataclasses.field(default=default, metadata={"flag": flag, "help": text, "group": group})


def _methods() -> list["Method"]:
    from pemc_ray.evaluation.methods import METHODS  # Not above: `pemc --help` needs no numpy.

    return METHODS


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a run is to be made. Making one checks it, and draws a seed if none is given."""

    method: str = _option(str, "pemc, cv, sobol, mc, or auto for the best of them.", default=_AUTO)
    paths: int | None = _option(int, "The number of paths, n.", _SIZE)
    draws: int | None = _option(int, "The number of cheap draws, N. Default: the best.", _SIZE)
    tolerance: float | None = _option(float, "The half-width to reach.", _SIZE)
    rel_tolerance: float | None = _option(
        float, "The half-width as a share of the value. The looser tolerance counts.", _SIZE
    )
    budget: float | None = _option(float, "Seconds to spend.", _SIZE)
    confidence: float = _option(float, "The interval's level.", default=0.95)
    seed: int = _option(int, "Default: a fresh one, which is reported.")
    output: str | None = _option(str, "The output to estimate, of a problem that has several.")
    quantile: float | None = _option(
        float, "That quantile in place of the mean. Of lists, it is of all their items together."
    )
    timeout: float | None = _option(float, "The most seconds for one replication of a function.")
    model: "Model | Function | None" = _option(
        None, "From `train` or `load`, or any function g(theta, x). Default: the store's."
    )
    store: "Location | None" = _option(
        str, "A folder or s3:// address. Default: $PEMC_STORE, else ./models.", _MODEL
    )
    recipe: str | None = _option(
        str, "Such as tuned or hedge. Default: the best that has a model.", _MODEL
    )
    version: str | None = _option(str, "The model's version. Default: the current one.", _MODEL)
    adapt: bool = _option(
        bool, "Fit or refine the predictor or the hedge at these parameters first.", _MODEL, False
    )
    workers: int | None = _option(
        int, "Ray actors, or 0 for no Ray. Default: Ray for long jobs.", _RAY
    )
    address: str | None = _option(str, "The address of a running Ray cluster, or any.", _RAY)
    device: str = _option(
        str, "cpu, cuda to wait for a GPU, or auto to use one if it comes.", _RAY, _AUTO
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", core.resolve_seed(self.seed))
        if self.method not in (names := [_AUTO, *(method.name for method in _methods())]):
            raise unknown("method", self.method, names)
        for name, least in (("paths", 2), ("draws", 2), ("workers", 0)):
            if (count := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole(name, count, least))
        for name in ("tolerance", "rel_tolerance", "budget", "timeout"):
            value = getattr(self, name)
            if value is not None and not (is_real(value) and 0 < value < math.inf):
                raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
        if not (is_real(self.confidence) and 0 < self.confidence < 1):
            raise InputError(
                f"confidence must lie between 0 and 1, such as 0.95, not {self.confidence!r}."
            )
        if self.quantile is not None and not (is_real(self.quantile) and 0 < self.quantile < 1):
            raise InputError(
                f"quantile must lie between 0 and 1, such as 0.95, not {self.quantile!r}."
            )
        if sum(map(bool, (self.paths, self.to_tolerance, self.budget))) > 1:
            raise InputError("Size the run in one way: by paths, by a tolerance or by a budget.")
        if self.draws and not self.paths:
            raise InputError("draws needs paths. Give both, or leave draws out to have it chosen.")
        if not self.methods:
            raise InputError(f"Method {self.method} makes no draws. Leave draws out, or use pemc.")
        if self.adapt and not self.uses_model:
            raise InputError(f"Method {self.method} has no predictor to adapt. Use pemc or auto.")
        if self.device not in (devices := (_AUTO, "cpu", "cuda")):
            raise unknown("device", self.device, devices)
        if self.device == "cuda" and self.workers == 0:
            raise InputError("A GPU is used through Ray. Leave out either workers=0 or the device.")
        if self.address and self.workers == 0:
            raise InputError("workers=0 runs without Ray. Leave out either it or the address.")

    @staticmethod
    def of(keywords: Mapping[str, Any]) -> "Options":
        """From a user's keywords."""
        if strange := keywords.keys() - OPTIONS.keys():
            raise unknown("keyword", min(strange), OPTIONS)
        return Options(**keywords)

    @property
    def automatic(self) -> bool:
        return self.method == _AUTO

    @property
    def methods(self) -> list["Method"]:
        """Those that the run may choose from."""
        named = (method for method in _methods() if self.method in (_AUTO, method.name))
        return [method for method in named if method.makes_draws or not self.draws]

    @property
    def uses_model(self) -> bool:
        return any(method.uses_model for method in self.methods)

    @property
    def to_tolerance(self) -> bool:
        return bool(self.tolerance or self.rel_tolerance)

    def of_size(self, paths: int | None) -> "Options":
        """With that many paths, in place of any tolerance or budget."""
        unsized: dict[str, Any] = dict.fromkeys(("tolerance", "rel_tolerance", "budget"))
        return dataclasses.replace(self, paths=paths, **unsized)

    def name_of(self, output: str) -> str:
        """What is estimated, for a label."""
        return f"{self.quantile:g} quantile of {output}" if self.quantile else output

    def half_width(self, value: float) -> float:
        """The half-width to reach for a mean of this size: the looser of the two tolerances."""
        return max(self.tolerance or 0.0, (self.rel_tolerance or 0.0) * abs(value))


class Sharing(enum.Enum):
    """What the jobs of a run must have in common. Any sum of their means has a valid error."""

    #: Each is planned alone, with a budget of its own. The error of a sum may be only a bound.
    NOTHING = enum.auto()
    #: The paths, and one budget. Each has its own method.
    PATHS = enum.auto()
    #: Also the method and the draws, so that their errors cancel most in a difference.
    PLAN = enum.auto()


OPTIONS = {field.name: field for field in dataclasses.fields(Options)}


def takes_options(*, without: tuple[str, ...] = ()) -> Callable[[F], F]:
    """Add the options to a function's signature and docstring, and refuse those it is `without`."""
    taken = {name: field for name, field in OPTIONS.items() if name not in without}

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            if unwanted := keywords.keys() & without:
                raise unknown("keyword", min(unwanted), taken)
            return function(*arguments, **keywords)

        signature = inspect.signature(function)
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
            for name, field in taken.items()
            if name not in signature.parameters
        ]
        parameters = sorted([*signature.parameters.values(), *added], key=lambda p: p.kind)
        cast(Any, checked).__signature__ = signature.replace(parameters=parameters)
        lines = (f"    {name}: {field.metadata['help']}" for name, field in taken.items())
        checked.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Options:", *lines])
        return cast(F, checked)

    return decorate
