"""The learned hedge: its increments along a path, and the recipe that makes a control of them."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.hedge._recipe import couple, hedge_of, hedge_recipe, sheet_recipe

export_lazily(__name__)
