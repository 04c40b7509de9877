"""The built-in problems and users' own, found by name. No other package knows any one of them."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.problems._bumps import Bump, Changes, Features, Risks, Sum, moved
    from pemc_ray.problems._columns import no_such_output, simulating_once
    from pemc_ray.problems._defaults import (
        doubts_about,
        floating_terms,
        lapsed_rights,
        model_of,
        terms_of,
    )
    from pemc_ray.problems._define import context_of, define, define_from_normals
    from pemc_ray.problems._experiments import EXPERIMENTS, Experiment, Variant
    from pemc_ray.problems._from_function import FunctionProblem, define_from_function, surveyed
    from pemc_ray.problems._from_payoff import define_from_payoff
    from pemc_ray.problems._inputs import FRESH_DAYS, Inputs, Source, gather, inputs_of, users_terms
    from pemc_ray.problems._moves import MOVES, move_of, some_days_on
    from pemc_ray.problems._quote_greeks import quote_dv01s, quote_vegas
    from pemc_ray.problems._registry import (
        built_in,
        has_our_paths,
        is_built_in,
        names_a_payoff,
        resolve,
        under,
    )
    from pemc_ray.problems._sheet_problem import (
        SheetProblem,
        WithSheet,
        arguments_for,
        has_rights,
        sheet_with_rights,
    )
    from pemc_ray.problems.swaption import Swaption

export_lazily(__name__)
