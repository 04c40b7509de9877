"""Trained models, their versions and recorded samples, on a disk or in S3. It only appends."""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.store._folder import Folder, Location, open_store, replacing
    from pemc_ray.store._lock import exclusive
    from pemc_ray.store._model import (
        Costs,
        FeatureDefinition,
        Manifest,
        Metrics,
        Model,
        require_match,
        require_shapes,
    )
    from pemc_ray.store._samples import (
        About,
        from_column,
        read_samples,
        sample_files,
        to_column,
        write_samples,
    )
    from pemc_ray.store._shelf import Shelf, find_shelf, find_shelves, load, require_name, summaries
    from pemc_ray.store._shipped import SHIPPED, is_shipped, shipped_models

export_lazily(__name__)
