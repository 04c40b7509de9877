"""Running a simulator that we did not write, and learning what it drew.

Start at `Simulator.replicate`. It needs neither Ray nor torch.
"""

from typing import TYPE_CHECKING

from pemc_ray._faces import export_lazily

if TYPE_CHECKING:
    from pemc_ray.recording._features import SCORES, Layout
    from pemc_ray.recording._folder import Home
    from pemc_ray.recording._generators import noticing_strays
    from pemc_ray.recording._names import Naming
    from pemc_ray.recording._recording import ALL, FLOATS, Order
    from pemc_ray.recording._simulator import Replication, Request, Simulator
    from pemc_ray.recording._sources import Uniforms
    from pemc_ray.recording._states import States
    from pemc_ray.recording._watch import SURVEYED, Watch

export_lazily(__name__)
