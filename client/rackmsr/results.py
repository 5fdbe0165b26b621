"""What the calls on objects return. Read their fields by name: later versions may add more."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Attributes:
    """What the writer said about an object."""

    content_type: str
    metadata: dict[str, str]
    checksums: dict[str, str]
    headers: dict[str, str]


@dataclass(frozen=True)
class ObjectInfo:
    """A listing leaves `attributes` empty; only `stat` and `put` count `missing_shards`."""

    key: str
    size: int
    etag: str
    modified_ns: int
    version: int
    attributes: Attributes
    missing_shards: int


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
