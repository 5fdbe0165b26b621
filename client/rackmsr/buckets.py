"""Buckets, for S3: names that are kept even when no key starts with "NAME/"."""

from collections.abc import Iterator

from rackmsr._convert import convert
from rackmsr._transport import Transport
from rackmsr.results import ObjectInfo
from rackmsr_proto.keys import check_key, check_text
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1.store_pb2 import BucketRequest, ListRequest


class Buckets:
    """A client's `buckets`. Objects do not need one."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    def create(self, name: str) -> None:
        """Raises PreconditionFailed if it exists."""
        check_key(name)
        self._transport.write(
            methods.CREATE_BUCKET, BucketRequest(name=name, write_id=self._transport.new_write_id())
        )

    def delete(self, name: str) -> None:
        """Forget the name, or raise NotFound. No object is removed."""
        check_key(name)
        self._transport.write(
            methods.DELETE_BUCKET, BucketRequest(name=name, write_id=self._transport.new_write_id())
        )

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        """In order, each with its name as `key` and the time it was created as `modified_ns`."""
        check_text(prefix, "prefix")
        request = ListRequest(prefix=prefix)
        while True:
            page = self._transport.call(methods.LIST_BUCKETS, request)
            yield from (convert(ObjectInfo, entry) for entry in page.objects)
            if not page.next_start_after:
                return
            request.start_after = page.next_start_after
