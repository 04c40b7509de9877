"""How a package exports names without loading them.

A package's `__init__` is its face: it imports, under `if TYPE_CHECKING`, all that other packages
may use. Each name loads when it is first asked for, so Ray and torch load only where they are used.
"""

import ast
import importlib
import sys
from typing import Any


def export_lazily(package: str) -> None:
    face: Any = sys.modules[package]
    source = ast.parse(face.__loader__.get_source(package))
    (block,) = (node.body for node in source.body if isinstance(node, ast.If))
    imports = (node for node in block if isinstance(node, ast.ImportFrom))
    homes = {alias.name: str(node.module) for node in imports for alias in node.names}

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name]), name)

    face.__all__, face.__getattr__ = sorted(homes), load
    face.__dir__ = lambda: [*homes, *(name for name in vars(face) if name.startswith("__"))]
