"""A folder on a disk or in S3, with the few operations that both can do safely."""

import contextlib
import functools
import os
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import parse_qsl, urlsplit

from pyarrow import fs

from pemc_ray.core import InputError, PemcError

Location: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Folder:
    """Names that start with a dot are unfinished writes, which readers never see."""

    filesystem: Any
    path: str
    #: For S3, the endpoint and the region. Either may be left to the environment.
    s3: tuple[str | None, str | None] | None = None

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.filesystem, f"{self.path}/{name}", self.s3)

    def __str__(self) -> str:
        return self.path if self.is_local else f"s3://{self.path}"

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)

    def entries(self, *, recursive: bool = False) -> list[Any]:
        """The `FileInfo` of everything here, unfinished writes included."""
        selector = fs.FileSelector(self.path, allow_not_found=True, recursive=recursive)
        with self._reaching("list"):
            return list(self.filesystem.get_file_info(selector))

    def names(self) -> list[str]:
        return sorted(e.base_name for e in self.entries() if not e.base_name.startswith("."))

    def read(self, name: str) -> bytes | None:
        """A file's content, or None if there is no such file."""
        if self.s3:
            with self._reaching("read"):
                return _get_object(*self.s3, f"{self.path}/{name}")
        with (
            self._reaching("read"),
            contextlib.suppress(FileNotFoundError),
            self.filesystem.open_input_stream(f"{self.path}/{name}", compression=None) as file,
        ):
            return bytes(file.read())
        return None

    def write(self, name: str, content: bytes) -> None:
        """Readers see the old file or the new one, never a part."""
        with self._reaching("write to"):
            if self.is_local:
                Path(self.path).mkdir(parents=True, exist_ok=True)
                with replacing(Path(self.path, name)) as draft:
                    draft.write_bytes(content)
                return
            # An S3 object appears only when its upload is complete.
            with self.filesystem.open_output_stream(
                f"{self.path}/{name}", compression=None
            ) as file:
                file.write(content)

    def remove(self, name: str) -> None:
        """Remove a file or a folder, if it is there."""
        path = f"{self.path}/{name}"
        with self._reaching("remove from"), contextlib.suppress(FileNotFoundError):
            is_folder = self.filesystem.get_file_info(path).type == fs.FileType.Directory
            (self.filesystem.delete_dir if is_folder else self.filesystem.delete_file)(path)

    def require_writable(self) -> None:
        """Fail now, not after an hour of training."""
        self.write(name := f".probe-{secrets.token_hex(4)}", b"probe")
        self.remove(name)

    @contextlib.contextmanager
    def _reaching(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kind = InputError if isinstance(error, NotADirectoryError) else PemcError
            raise kind(
                f"Cannot {verb} {self}: {error}. Check the store's address, your access to it "
                "and its free space."
            ) from error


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


def open_store(location: Location | None = None) -> Folder:
    """The folder at `location`, else `$PEMC_STORE`, else `./models`. Nothing is created."""
    text = os.fspath(location or os.environ.get("PEMC_STORE") or "models")
    if text.startswith("s3://"):
        return _open_s3(text)
    if "://" in text and not text.startswith("file://"):
        raise InputError(f"A store is a folder or an s3:// address, not {text!r}.")
    path = Path(text.removeprefix("file://")).expanduser().resolve()
    if path.is_file():
        raise InputError(f"The store {path} is a file. Give a folder.")
    return Folder(fs.LocalFileSystem(), path.as_posix())


def _open_s3(address: str) -> Folder:
    parts, setting = urlsplit(address), os.environ.get
    query = dict(parse_qsl(parts.query))
    if not parts.netloc or "@" in parts.netloc or query.keys() - _S3_OPTIONS:
        raise InputError(
            "Write an S3 store as s3://bucket/prefix, with credentials in the environment. "
            f"Its query may set {', '.join(sorted(_S3_OPTIONS))}."
        )
    options: dict[str, Any] = {
        "endpoint_override": setting("AWS_ENDPOINT_URL_S3") or setting("AWS_ENDPOINT_URL"),
        "region": setting("AWS_REGION") or setting("AWS_DEFAULT_REGION"),
    } | query
    options["allow_bucket_creation"] = query.get("allow_bucket_creation") in ("true", "1")
    filesystem = fs.S3FileSystem(
        **options,
        # These bound the wait for a store that cannot be reached.
        connect_timeout=5,
        request_timeout=15,
        retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=3),
    )
    if (endpoint := options["endpoint_override"]) and "://" not in endpoint:
        endpoint = f"{query.get('scheme', 'https')}://{endpoint}"
    path = f"{parts.netloc}{parts.path}".rstrip("/")
    return Folder(filesystem, path, (endpoint, options["region"]))


def _get_object(endpoint: str | None, region: str | None, path: str) -> bytes | None:
    """In one request. Arrow makes several, and an overwrite between them would mix two files."""
    from botocore.exceptions import BotoCoreError, ClientError

    bucket, _, key = path.partition("/")
    try:
        return bytes(_client(endpoint, region).get_object(Bucket=bucket, Key=key)["Body"].read())
    except ClientError as error:
        if error.response["Error"].get("Code") in ("NoSuchKey", "NoSuchBucket"):
            return None
        raise OSError(error) from error
    except BotoCoreError as error:
        raise OSError(error) from error


@functools.cache
def _client(endpoint: str | None, region: str | None) -> Any:
    from botocore.config import Config
    from botocore.session import get_session

    config = Config(
        connect_timeout=5, read_timeout=15, retries={"mode": "standard", "total_max_attempts": 3}
    )
    return get_session().create_client("s3", region, endpoint_url=endpoint, config=config)


_S3_OPTIONS = {"region", "endpoint_override", "scheme", "allow_bucket_creation"}
