"""Term sheets: a payoff function, traced once into a program that one compiled interpreter runs.

The function works on the stand-ins of `_values.py` and the market of `_tracer.py`. That leaves a
graph, which `_smoothing.py` may rewrite, and which `_program.py` lists for `_machine.py` to run.
`_sheet.py` holds all of that for one θ, and `_contract.py` makes a `Contract` of it.
For Greeks, `_reverse.py` differentiates the graph, and `_adjoint.py` runs that on a process.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.sheets._adjoint import Adjoint, Change, Slopes, adjoint_of
    from pemc_ray.sheets._by_date import ByDate
    from pemc_ray.sheets._contract import Payoff, contract_of, sheet_of
    from pemc_ray.sheets._program import ALIVE
    from pemc_ray.sheets._rehearsal import rehearse
    from pemc_ray.sheets._sheet import Sheet, at_maturity
    from pemc_ray.sheets._tracer import Tracer
    from pemc_ray.sheets._values import Value

export_lazily(__name__)
