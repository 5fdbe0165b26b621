"""Multipart uploads: an object sent in parts, in any order and in parallel."""

from collections.abc import Mapping, Sequence

from rackmsr._convert import convert
from rackmsr._sending import Data, LateChecksums, send
from rackmsr._transport import Transport
from rackmsr.results import ObjectInfo, Part, PartPage, Upload, UploadPage
from rackmsr_proto import limits
from rackmsr_proto.errors import InvalidArgument
from rackmsr_proto.keys import check_key, check_text
from rackmsr_proto.rpc import methods
from rackmsr_proto.v1 import store_pb2 as store
from rackmsr_proto.v1.storage_pb2 import Attributes, Condition


class Uploads:
    """A client's `uploads`. An upload keeps its space until it is completed or aborted.

    A key and id that name no open upload raise NotFound.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    def create(
        self,
        key: str,
        *,
        content_type: str = "",
        metadata: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        checksums: Mapping[str, str] | None = None,
        tags: Mapping[str, str] | None = None,
    ) -> Upload:
        """`checksums` stay with the upload only: `complete` gives the object's."""
        check_key(key)
        attributes = Attributes(
            content_type=content_type, metadata=metadata, headers=headers, checksums=checksums, tags=tags
        )
        reply = self._transport.call(methods.CREATE_UPLOAD, store.Upload(key=key, attributes=attributes))
        return convert(Upload, reply)

    def put_part(
        self, key: str, upload_id: str, number: int, data: Data, *, checksums: LateChecksums | None = None
    ) -> Part:
        """Like `Client.put`. Replaces an earlier part with this number."""
        check_key(key)
        _check_number(number)
        start = store.PutRequest.Start(
            key=key, upload_id=upload_id, part_number=number, write_id=self._transport.new_write_id()
        )
        info = send(self._transport, start, data, checksums)
        return Part(number, info.etag, info.size, info.modified_ns, dict(info.attributes.checksums))

    def complete(
        self,
        key: str,
        upload_id: str,
        parts: Sequence[tuple[int, str]],
        *,
        checksums: Mapping[str, str] | None = None,
        if_absent: bool = False,
        if_etag: str = "",
    ) -> ObjectInfo:
        """Make the object from these (number, etag) pairs, in rising order. Other parts are dropped."""
        check_key(key)
        for number, _ in parts:
            _check_number(number)
        request = store.CompleteUploadRequest(
            key=key,
            upload_id=upload_id,
            parts=[store.Part(number=number, etag=etag) for number, etag in parts],
            checksums=checksums,
            condition=Condition(absent=if_absent, etag=if_etag),
            write_id=self._transport.new_write_id(),
        )
        return convert(ObjectInfo, self._transport.write(methods.COMPLETE_UPLOAD, request))

    def abort(self, key: str, upload_id: str) -> None:
        check_key(key)
        self._transport.call(methods.ABORT_UPLOAD, store.Upload(key=key, upload_id=upload_id))

    def list_page(
        self, prefix: str = "", *, after_key: str = "", after_upload_id: str = "", limit: int = 1000
    ) -> UploadPage:
        """Open uploads in order of key, then of creation. Their `attributes` hold only checksums."""
        check_text(prefix, "prefix")
        check_text(after_key, "start key")
        request = store.ListUploadsRequest(
            prefix=prefix, after_key=after_key, after_upload_id=after_upload_id, limit=limit
        )
        return convert(UploadPage, self._transport.call(methods.LIST_UPLOADS, request))

    def parts_page(self, key: str, upload_id: str, *, after_number: int = 0, limit: int = 1000) -> PartPage:
        check_key(key)
        request = store.ListPartsRequest(key=key, upload_id=upload_id, after_number=after_number, limit=limit)
        return convert(PartPage, self._transport.call(methods.LIST_PARTS, request))


def _check_number(number: int) -> None:
    if not 1 <= number <= limits.PARTS:
        raise InvalidArgument(f"a part's number must be 1 to {limits.PARTS:,}, not {number}")
