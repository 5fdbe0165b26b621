"""What the S3 gateway needs beyond the client's public calls. Internal: it may change in any release."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from rackmsr import _batches
from rackmsr._convert import convert
from rackmsr.client import Client
from rackmsr.results import ObjectInfo, Page
from rackmsr_proto.errors import RackmsrError
from rackmsr_proto.keys import check_key, check_text
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1 import store_pb2 as store
from rackmsr_proto.v1.peer_pb2 import Empty
from rackmsr_proto.v1.storage_pb2 import AccessKey, BucketSettings, Condition


@dataclass(frozen=True)
class StoredPart:
    number: int
    size: int
    # By the algorithm of the object's checksum. Empty if the part had none.
    checksum: str


@dataclass(frozen=True)
class Description:
    info: ObjectInfo
    # None unless it was uploaded in parts.
    parts: list[StoredPart]


@dataclass(frozen=True)
class ListedVersion:
    info: ObjectInfo
    is_latest: bool


@dataclass(frozen=True)
class VersionPage:
    versions: list[ListedVersion]
    prefixes: list[str]
    # Both are empty on the last page.
    next_start_after: str
    next_version_id: str


class Deletion(NamedTuple):
    key: str
    version_id: str = ""
    # Conditions on what is to be deleted. With one of them, a key that holds no object gets no marker.
    if_etag: str = ""
    if_version: int = 0


class S3Calls:
    """A `version_id` is empty for the current version, and "null" for one written with versioning off.

    One that this store cannot have made raises InvalidArgument.
    """

    def __init__(self, client: Client) -> None:
        self._transport = client._transport

    def share_doors(self, owner: Client) -> None:
        """Direct reads then use the owner's connections to the nodes, and count against its limit."""
        self._transport.doors = owner._transport.doors

    def identify(self) -> AccessKey:
        """Empty for the client token. Raises Unauthenticated for a key that is unknown or removed."""
        return self._transport.call(methods.IDENTIFY, Empty())

    def settings(self, bucket: str) -> BucketSettings:
        """Raises NotFound unless the bucket was created, or some key or version lies in it."""
        check_key(bucket)
        return self._transport.call(methods.GET_BUCKET, store.BucketRequest(name=bucket))

    def configure(
        self, bucket: str, field: Literal["versioning", "lifecycle", "cors", "tags"], settings: BucketSettings
    ) -> None:
        """Replace that one field with its value in `settings`. Raises NotFound as `settings` does."""
        check_key(bucket)
        request = store.ConfigureBucketRequest(
            name=bucket, field=field, settings=settings, write_id=self._transport.new_write_id()
        )
        self._transport.write(methods.CONFIGURE_BUCKET, request)

    def describe(self, key: str, version_id: str = "") -> Description:
        """Unlike `stat` and `read`, which raise NotFound for it, this finds a delete marker too."""
        return convert(Description, self._transport.call(methods.DESCRIBE_OBJECT, _target(key, version_id)))

    def set_tags(self, key: str, tags: Mapping[str, str], version_id: str = "") -> ObjectInfo:
        request = store.SetTagsRequest(
            target=_target(key, version_id), tags=tags, write_id=self._transport.new_write_id()
        )
        return convert(ObjectInfo, self._transport.write(methods.SET_TAGS, request))

    def delete_each(self, deletions: Sequence[Deletion]) -> list[ObjectInfo | RackmsrError]:
        """Up to 1,000, in their order. Each gives the marker that it added or the version that it removed.

        NotFound means that there was no such version, or in an unversioned bucket no such object.
        """
        request = store.DeleteManyRequest()
        for key, version_id, etag, version in deletions:
            _target(key, version_id)
            request.deletes.add(
                key=key,
                version_id=version_id,
                condition=Condition(etag=etag, version=version),
                always_mark=True,
                write_id=self._transport.new_write_id(),
            )
        outcomes = _batches.write(self._transport, request, request.deletes)
        return [
            each if isinstance(each, RackmsrError) else convert(ObjectInfo, each.info) for each in outcomes
        ]

    def list_page(
        self, prefix: str, *, start_after: str = "", delimiter: str = "", limit: int = 1000
    ) -> Page:
        """As the client's, with each object's checksums."""
        return convert(Page, self._transport.call(methods.LIST, _keys(prefix, start_after, delimiter, limit)))

    def versions_page(
        self,
        prefix: str,
        *,
        start_after: str = "",
        after_version_id: str = "",
        delimiter: str = "",
        limit: int = 1000,
    ) -> VersionPage:
        """Keys in order, and the versions and delete markers of each from the newest, with checksums."""
        check_text(after_version_id, "version id")
        request = store.ListVersionsRequest(
            keys=_keys(prefix, start_after, delimiter, limit), after_version_id=after_version_id
        )
        return convert(VersionPage, self._transport.call(methods.LIST_VERSIONS, request))


def _target(key: str, version_id: str) -> store.Key:
    check_key(key)
    check_text(version_id, "version id")
    return store.Key(key=key, version_id=version_id)


def _keys(prefix: str, start_after: str, delimiter: str, limit: int) -> store.ListRequest:
    for what, text in (("prefix", prefix), ("start key", start_after), ("delimiter", delimiter)):
        check_text(text, what)
    return store.ListRequest(
        prefix=prefix, start_after=start_after, delimiter=delimiter, limit=limit, with_checksums=True
    )
