"""Files in S3. One client does everything, so that every request has the same settings."""

import contextlib
import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from botocore.session import get_session
from pyarrow.fs import FileInfo, FileType

from pemc_ray.core import InputError

_OPTIONS = {"region", "endpoint_override", "scheme", "allow_bucket_creation"}
_CONFIG = Config(
    # These bound the wait for a store that cannot be reached.
    connect_timeout=5,
    read_timeout=15,
    retries={"mode": "standard", "total_max_attempts": 3},
    # Other stores that speak S3 refuse Amazon's newer checksums.
    request_checksum_calculation="when_required",
)


@dataclass(frozen=True)
class Bucket:
    """A path is `s3://bucket/key`. The endpoint and the region may be left to the environment."""

    name: str
    endpoint: str | None
    region: str | None

    def entries(self, path: str, recursive: bool) -> list[FileInfo]:
        prefix, root = self._key(f"{path}/"), f"s3://{self.name}/"
        pages = self._list(prefix, "" if recursive else "/")
        folders = (found["Prefix"] for page in pages for found in page.get("CommonPrefixes", ()))
        return [FileInfo(root + key.removesuffix("/"), FileType.Directory) for key in folders] + [
            FileInfo(root + file["Key"], FileType.File, mtime=file["LastModified"])
            for page in pages
            for file in page.get("Contents", ())
            if not file["Key"].endswith("/")  # Other programs mark a folder with such a key.
        ]

    def read(self, path: str) -> bytes | None:
        """In one request, since an overwrite between two would mix two files."""
        with self._client() as s3, contextlib.suppress(s3.exceptions.NoSuchKey):
            return bytes(s3.get_object(Bucket=self.name, Key=self._key(path))["Body"].read())
        return None

    def write(self, path: str, content: bytes) -> None:
        """An object appears only when its upload is complete."""
        with self._client() as s3:
            s3.put_object(Bucket=self.name, Key=self._key(path), Body=content)

    def remove(self, path: str) -> None:
        top = self._key(path)
        keys = [file["Key"] for page in self._list(top, "") for file in page.get("Contents", ())]
        with self._client() as s3:
            for key in keys:
                if key == top or key.startswith(f"{top}/"):
                    s3.delete_object(Bucket=self.name, Key=key)

    def _list(self, prefix: str, delimiter: str) -> list[Any]:
        with self._client() as s3:
            pages = s3.get_paginator("list_objects_v2").paginate
            return list(pages(Bucket=self.name, Prefix=prefix, Delimiter=delimiter))

    def create(self) -> None:
        """Unless it is there."""
        with self._client() as s3, contextlib.suppress(s3.exceptions.BucketAlreadyOwnedByYou):
            try:
                s3.list_objects_v2(Bucket=self.name, MaxKeys=1)
            except s3.exceptions.NoSuchBucket:
                place = {"CreateBucketConfiguration": {"LocationConstraint": self.region}}
                is_default = self.region in (None, "us-east-1")  # Which S3 refuses to be told.
                s3.create_bucket(Bucket=self.name, **({} if is_default else place))

    def _key(self, path: str) -> str:
        return path.removeprefix(f"s3://{self.name}/")

    @contextlib.contextmanager
    def _client(self) -> Iterator[Any]:
        settings = frozenset(item for item in os.environ.items() if item[0].startswith("AWS_"))
        try:
            yield _new_client(self.endpoint, self.region, settings)
        except ClientError as error:
            if error.response["Error"].get("Code") == "NoSuchBucket":
                raise InputError(
                    f"There is no S3 bucket {self.name!r}. Correct the store's address, or create "
                    "the bucket."
                ) from error
            raise OSError(error) from error
        except (BotoCoreError, ValueError) as error:
            raise OSError(error) from error


@functools.lru_cache(maxsize=8)
def _new_client(endpoint: str | None, region: str | None, _settings: object) -> Any:
    """A client reads the environment only once, so changed settings need another."""
    return get_session().create_client("s3", region, endpoint_url=endpoint, config=_CONFIG)


def open_bucket(address: str) -> tuple[Bucket, str]:
    """The bucket, and the address without its query."""
    parts, setting = urlsplit(address), os.environ.get
    query = dict(parse_qsl(parts.query))
    if not parts.netloc or "@" in parts.netloc or query.keys() - _OPTIONS:
        raise InputError(
            "Write an S3 store as s3://bucket/prefix, with credentials in the environment. "
            f"Its query may set {', '.join(sorted(_OPTIONS))}."
        )
    # They are fixed here, so that every node of a cluster uses the driver's.
    region = query.get("region") or setting("AWS_REGION") or setting("AWS_DEFAULT_REGION")
    endpoint = (
        query.get("endpoint_override")
        or setting("AWS_ENDPOINT_URL_S3")
        or setting("AWS_ENDPOINT_URL")
    )
    if endpoint and "://" not in endpoint:
        endpoint = f"{query.get('scheme', 'https')}://{endpoint}"
    bucket = Bucket(parts.netloc, endpoint, region)
    if query.get("allow_bucket_creation") in ("true", "1"):
        bucket.create()
    return bucket, f"s3://{parts.netloc}{parts.path}".rstrip("/")
