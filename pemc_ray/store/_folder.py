"""A folder on a disk or in S3, with the few operations that both can do safely."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from pyarrow import fs

from pemc_ray.core import InputError, PemcError

if TYPE_CHECKING:
    from pemc_ray.store._s3 import Bucket

Location: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Folder:
    """Names that start with a dot are unfinished writes, which readers never see."""

    files: "Disk | Bucket"
    path: str

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.files, f"{self.path}/{name}")

    def __str__(self) -> str:
        return self.path

    def entries(self, *, recursive: bool = False) -> list[fs.FileInfo]:
        """Everything here, unfinished writes included."""
        with _reaching("list", self.path):
            return self.files.entries(self.path, recursive)

    def names(self) -> list[str]:
        return sorted(e.base_name for e in self.entries() if not e.base_name.startswith("."))

    def times(self) -> dict[str, float]:
        """When each entry was last written, in seconds by the store's clock."""
        return {e.base_name: e.mtime_ns / 1e9 for e in self.entries() if e.mtime_ns}

    def read(self, name: str) -> bytes | None:
        """A file's content, or None if there is no such file."""
        with _reaching("read", self.path):
            return self.files.read(f"{self.path}/{name}")

    def write(self, name: str, content: bytes) -> None:
        """Readers see the old file or the new one, never a part."""
        with _reaching("write to", self.path):
            self.files.write(f"{self.path}/{name}", content)

    def remove(self, name: str) -> None:
        """Remove a file or a folder, if it is there."""
        with _reaching("remove from", self.path):
            self.files.remove(f"{self.path}/{name}")

    def require_writable(self) -> None:
        """Fail now, not after an hour of training."""
        self.write(name := f".probe-{secrets.token_hex(4)}", b"probe")
        self.remove(name)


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


@contextlib.contextmanager
def _reaching(verb: str, path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kind = InputError if isinstance(error, NotADirectoryError) else PemcError
        raise kind(
            f"Cannot {verb} {path}: {error}. Check the store's address, your access to it and its "
            "free space."
        ) from error


def open_store(location: Location | None = None) -> Folder:
    """The folder at `location`, else `$PEMC_STORE`, else `./models`.

    Nothing is created, but for a bucket whose address asks for that.
    """
    text = os.fspath(location or os.environ.get("PEMC_STORE") or "models")
    if text.startswith("s3://"):
        from pemc_ray.store._s3 import open_bucket

        with _reaching("create", text):
            return Folder(*open_bucket(text))
    if "://" in text and not text.startswith("file://"):
        raise InputError(f"A store is a folder or an s3:// address, not {text!r}.")
    path = Path(text.removeprefix("file://")).expanduser().resolve()
    if path.is_file():
        raise InputError(f"The store {path} is a file. Give a folder.")
    return Folder(Disk(), path.as_posix())
