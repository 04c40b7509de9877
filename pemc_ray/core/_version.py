"""The release."""

import functools
import hashlib
from pathlib import Path

VERSION = "0.1.0"


@functools.cache
def code_digest() -> bytes:
    """A version number would miss an edit, and a process keeps the files that it began with."""
    package = Path(__file__).parents[1]
    files = sorted([*package.rglob("*.py"), *package.rglob("*.cuh")], key=Path.as_posix)
    return hashlib.sha256(b"".join(file.read_text("utf-8").encode() for file in files)).digest()
