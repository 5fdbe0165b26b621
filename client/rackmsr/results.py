"""What the calls on objects return. Read their fields by name: later versions may add more."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Attributes:
    """What the writer said about an object."""

    content_type: str
    metadata: dict[str, str]
    checksums: dict[str, str]
    headers: dict[str, str]
    tags: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class ObjectInfo:
    """A listing leaves `attributes` empty; only `stat` and `put` count `missing_shards`.

    `version_id` is S3's, and empty unless the object was written to a bucket with versioning on.
    """

    key: str
    size: int
    etag: str
    modified_ns: int
    version: int
    attributes: Attributes
    missing_shards: int
    version_id: str = ""
    delete_marker: bool = False


@dataclass(frozen=True)
class Page:
    """`next_start_after` is empty on the last page."""

    objects: list[ObjectInfo]
    prefixes: list[str]
    next_start_after: str


@dataclass(frozen=True)
class Upload:
    key: str
    upload_id: str
    created_ns: int
    attributes: Attributes


@dataclass(frozen=True)
class Part:
    number: int
    etag: str
    size: int
    modified_ns: int
    checksums: dict[str, str]


@dataclass(frozen=True)
class UploadPage:
    uploads: list[Upload]
    more: bool


@dataclass(frozen=True)
class PartPage:
    upload: Upload
    parts: list[Part]
    more: bool


@dataclass(frozen=True)
class NewKey:
    """`access_key` and `secret_key` are for S3, and `token` is for a Client."""

    name: str
    access_key: str
    secret_key: str = field(repr=False)
    token: str = field(repr=False)


@dataclass(frozen=True)
class AccessKey:
    """With no `buckets`, it reaches them all."""

    name: str
    access_key: str
    buckets: list[str]
    read_only: bool
    created_ns: int
