"""Sending users' code to other nodes, which have their packages but not their files."""

import site
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

from ray import cloudpickle

from pemc_ray.core import InputError

_INSTALLED = (
    str(Path(__file__).parents[1]),
    *sysconfig.get_paths().values(),
    *site.getsitepackages(),
    site.getusersitepackages(),
)


def pack(value: Any) -> bytes:
    """`value`, with whatever it uses of the user's own modules. For transport, never storage."""
    theirs = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if _is_users(module) and module.__name__ == name and name not in theirs
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise InputError(
            f"The problem cannot be sent to Ray workers: {error}. Open files, locks and "
            "connections inside the simulator, not beside it. Or use workers=0."
        ) from error
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def unpack(packed: bytes) -> Any:
    try:
        return cloudpickle.loads(packed)
    except Exception as error:
        raise InputError(
            f"A Ray worker cannot load the problem: {error}. Install what it imports on every node."
        ) from error


def _is_users(module: Any) -> bool:
    # Not getattr: lazy modules would load, or invent a name.
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and file.endswith(".py") and not file.startswith(_INSTALLED)
