"""A model's folder, which travels with the model so that a worker has its modules and its data."""

import atexit
import collections
import contextlib
import functools
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

#: Bytes in one file and in all, and the number of names looked at.
_LARGEST, _MOST_BYTES, _MOST_NAMES = 10 * 2**20, 50 * 2**20, 5000
# A folder that holds one of these is an environment or a store.
_MARKS = ("pyvenv.cfg", "conda-meta", "versions")


@dataclass(frozen=True)
class Home:
    """The folder of a model's file. On a worker that lacks it, that is a copy."""

    folder: Path
    #: On a worker, where the user's command was run, since relative paths start there.
    working: Path | None = None
    #: For a copy, the folder that it was made from.
    original: Path | None = None

    def holds(self, value: Any) -> bool:
        """Whether `value` is a path in the original folder."""
        if not (self.original and issubclass(type(value), str | Path)):
            return False
        return f"{value}{os.sep}".startswith(f"{self.original}{os.sep}")

    def moved(self, value: Any) -> Any:
        """Such a path in the copy. Anything else stays as it is."""
        if not self.holds(value):
            return value
        return type(value)(f"{self.folder}{str(value).removeprefix(str(self.original))}")

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        sys.path.insert(0, str(self.folder))
        try:
            with contextlib.chdir(self.working) if self.working else contextlib.nullcontext():
                yield
        finally:
            sys.path.remove(str(self.folder))

    def __reduce__(self) -> Any:
        return _arrive, (self.folder, self.working or Path.cwd(), dict(_small_files(self.folder)))


def _small_files(folder: Path) -> Iterator[tuple[str, bytes]]:
    """The nearest first, and in each folder the modules first. Hidden files stay behind."""
    folders, room, names = collections.deque([folder]), _MOST_BYTES, 0
    while folders and names < _MOST_NAMES:
        with contextlib.suppress(OSError):
            paths = sorted(folders.popleft().iterdir(), key=lambda p: (p.suffix != ".py", p))
            for path in paths[: _MOST_NAMES - names]:
                names += 1
                with contextlib.suppress(OSError):
                    if path.name.startswith(".") or path.name == "__pycache__":
                        continue
                    if path.is_dir() and not any((path / mark).exists() for mark in _MARKS):
                        folders.append(path)
                    elif path.is_file() and path.stat().st_size <= min(_LARGEST, room):
                        room -= len(data := path.read_bytes())
                        yield path.relative_to(folder).as_posix(), data


def _arrive(folder: Path, working: Path, files: Mapping[str, bytes]) -> Home:
    def is_here(name: str) -> bool:
        path = folder / name
        # Data may be written as the run goes on, but other code would be another model.
        return path.is_file() and (path.suffix != ".py" or path.read_bytes() == files[name])

    if working.is_dir() and all(map(is_here, files)):
        return Home(folder, working)
    digest = hashlib.sha256(
        repr([(k, hashlib.sha256(v).digest()) for k, v in files.items()]).encode()
    )
    # Whole paths are mirrored, so that the way from the working folder to this one is the same.
    root = _private_folder() / digest.hexdigest()[:16]
    home = Home(root.joinpath(*folder.parts[1:]), root.joinpath(*working.parts[1:]), folder)
    if not home.folder.is_dir():
        for name, data in files.items():
            (path := home.folder / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
    os.makedirs(home.working or root, exist_ok=True)
    return home


@functools.cache
def _private_folder() -> Path:
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="pemc-"), ignore_errors=True)
    return Path(folder)
