"""Prediction-Enhanced Monte Carlo on Ray.

The names in `__all__` are the public interface, and keep working in every later release.
Everything in the sub-packages is private. Names load on first use, so importing is instant.
"""

import importlib
from typing import TYPE_CHECKING

from pemc_ray.core._version import VERSION

__version__ = VERSION

_EXPORTS = {
    "core._architectures": ("Forest", "Linear", "Network"),
    "core._errors": ("InputError", "ModelError", "PemcError", "SimulationError"),
    "core._laws": ("independent", "standard_normal"),
    "core._parameters": ("Parameter",),
    "core._problem": ("Greek", "Problem", "Recipe"),
    "core._sampler": ("Control", "Coupling", "Sampler"),
    "evaluation._check": ("Check", "check"),
    "evaluation._estimate": ("estimate",),
    "evaluation._result": ("Result",),
    "market._curve": ("Curve",),
    "market._curve_file": ("read_curve",),
    "market._surface": ("Surface",),
    "market._surface_file": ("read_surface",),
    "problems._define": ("define", "define_from_normals"),
    "store._load": ("load",),
    "store._model": ("Model",),
    "training._train": ("train",),
    "workflows._book": ("Book", "price_book"),
    "workflows._greeks": ("greeks",),
    "workflows._sweep": ("Sweep", "sweep"),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from pemc_ray.core._architectures import Forest as Forest
    from pemc_ray.core._architectures import Linear as Linear
    from pemc_ray.core._architectures import Network as Network
    from pemc_ray.core._errors import InputError as InputError
    from pemc_ray.core._errors import ModelError as ModelError
    from pemc_ray.core._errors import PemcError as PemcError
    from pemc_ray.core._errors import SimulationError as SimulationError
    from pemc_ray.core._laws import independent as independent
    from pemc_ray.core._laws import standard_normal as standard_normal
    from pemc_ray.core._parameters import Parameter as Parameter
    from pemc_ray.core._problem import Greek as Greek
    from pemc_ray.core._problem import Problem as Problem
    from pemc_ray.core._problem import Recipe as Recipe
    from pemc_ray.core._sampler import Control as Control
    from pemc_ray.core._sampler import Coupling as Coupling
    from pemc_ray.core._sampler import Sampler as Sampler
    from pemc_ray.evaluation._check import Check as Check
    from pemc_ray.evaluation._check import check as check
    from pemc_ray.evaluation._estimate import estimate as estimate
    from pemc_ray.evaluation._result import Result as Result
    from pemc_ray.market._curve import Curve as Curve
    from pemc_ray.market._curve_file import read_curve as read_curve
    from pemc_ray.market._surface import Surface as Surface
    from pemc_ray.market._surface_file import read_surface as read_surface
    from pemc_ray.problems._define import define as define
    from pemc_ray.problems._define import define_from_normals as define_from_normals
    from pemc_ray.store._load import load as load
    from pemc_ray.store._model import Model as Model
    from pemc_ray.training._train import train as train
    from pemc_ray.workflows._book import Book as Book
    from pemc_ray.workflows._book import price_book as price_book
    from pemc_ray.workflows._greeks import greeks as greeks
    from pemc_ray.workflows._sweep import Sweep as Sweep
    from pemc_ray.workflows._sweep import sweep as sweep
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'pemc_ray' has no attribute {name!r}")
        return getattr(importlib.import_module(f"pemc_ray.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
