"""What every package shares: the problem protocol, keyed random streams, and the statistics.

It needs neither Ray nor torch.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.core._allocation import Decay, error_of, for_error, for_seconds, seconds_of
    from pemc_ray.core._architectures import (
        Architecture,
        BranchNetwork,
        Convolution,
        Forest,
        Hedge,
        Linear,
        Network,
        Policy,
        Recurrent,
    )
    from pemc_ray.core._counts import MAX_SAMPLES, is_real, power_of_two, whole
    from pemc_ray.core._display import (
        briefly,
        counted,
        first_few,
        frame_of,
        to_error,
        with_ends,
        with_error,
    )
    from pemc_ray.core._errors import (
        EditedError,
        InputError,
        ModelError,
        PastDateError,
        PemcError,
        RoundingError,
        SimulationError,
        message_of,
        unknown,
    )
    from pemc_ray.core._estimator import Mean
    from pemc_ray.core._guard import (
        blame,
        checked,
        checked_pair,
        during,
        failing_line,
        guard_control,
        guard_coupling,
        guard_payoffs,
        innermost,
        is_installed,
        lend,
        named_values,
        unedited,
    )
    from pemc_ray.core._laws import independent, standard_normal
    from pemc_ray.core._moments import Moments
    from pemc_ray.core._parameters import Parameter, as_json, describe, items_of
    from pemc_ray.core._problem import (
        DEFAULT_RECIPE,
        EDITION,
        Caveats,
        Greek,
        Problem,
        Recipe,
        WithOutputs,
        recipe_name,
        select_output,
    )
    from pemc_ray.core._ranges import (
        draw_theta,
        locate,
        mostly_central,
        numbers_of,
        outside,
        training_ranges,
        uniform,
    )
    from pemc_ray.core._sampler import Control, Coupling, HedgeCoupling, Sampler, transformed
    from pemc_ray.core._streams import Purpose, derive_seed, resolve_seed, stream
    from pemc_ray.core._tally import Tally
    from pemc_ray.core._threads import one_thread
    from pemc_ray.core._timing import seconds_a_sample
    from pemc_ray.core._two_sample import differences
    from pemc_ray.core._types import Array, Ranges, Rng, Theta
    from pemc_ray.core._version import VERSION, code_digest

export_lazily(__name__)
