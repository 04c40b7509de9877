"""Files on a disk."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pyarrow import fs


@dataclass(frozen=True)
class Disk:
    def entries(self, path: str, recursive: bool) -> list[fs.FileInfo]:
        selector = fs.FileSelector(path, allow_not_found=True, recursive=recursive)
        return list(fs.LocalFileSystem().get_file_info(selector))

    def read(self, path: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return Path(path).read_bytes()
        return None

    def write(self, path: str, content: bytes) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as draft:
            draft.write_bytes(content)

    def remove(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            disk = fs.LocalFileSystem()
            (disk.delete_dir if Path(path).is_dir() else disk.delete_file)(path)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` only once it is whole and on disk."""
    draft = path.with_name(f".{secrets.token_hex(4)}.{path.name}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
