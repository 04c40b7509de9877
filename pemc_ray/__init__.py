"""Prediction-Enhanced Monte Carlo on Ray.

The names here are the public interface, and keep working in every later release. Everything in the
sub-packages is private. Names load on first use, so importing is instant.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily
from pemc_ray.core import VERSION

__version__ = VERSION

if TYPE_CHECKING:
    from pemc_ray.cli import main as main
    from pemc_ray.core import (
        Caveats as Caveats,
        Control as Control,
        Coupling as Coupling,
        Forest as Forest,
        Greek as Greek,
        InputError as InputError,
        Linear as Linear,
        ModelError as ModelError,
        Network as Network,
        Parameter as Parameter,
        PemcError as PemcError,
        Problem as Problem,
        Recipe as Recipe,
        Sampler as Sampler,
        SimulationError as SimulationError,
        independent as independent,
        standard_normal as standard_normal,
    )
    from pemc_ray.evaluation import (
        Check as Check,
        Result as Result,
        check as check,
        estimate as estimate,
        estimate_outputs as estimate_outputs,
    )
    from pemc_ray.market import Curve as Curve, Quotes as Quotes, Surface as Surface
    from pemc_ray.problems import (
        define as define,
        define_from_function as define_from_function,
        define_from_normals as define_from_normals,
        define_from_payoff as define_from_payoff,
    )
    from pemc_ray.readers import (
        read_curve as read_curve,
        read_quotes as read_quotes,
        read_surface as read_surface,
    )
    from pemc_ray.store import Model as Model, load as load
    from pemc_ray.training import Training as Training, train as train
    from pemc_ray.workflows import (
        Book as Book,
        Calibration as Calibration,
        Comparison as Comparison,
        Payments as Payments,
        Sweep as Sweep,
        calibrate as calibrate,
        compare as compare,
        greeks as greeks,
        payments as payments,
        price_book as price_book,
        read_calibration as read_calibration,
        sweep as sweep,
    )

export_lazily(__name__)
