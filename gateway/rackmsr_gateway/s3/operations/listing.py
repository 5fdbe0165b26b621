"""Listings of a bucket's objects and of its open uploads."""

import base64
import itertools
from collections.abc import Iterator, Mapping
from urllib.parse import quote

from rackmsr.results import ObjectInfo, Page, Upload
from rackmsr.s3_calls import ListedVersion, VersionPage
from rackmsr_gateway.s3.operations.call import NULL_VERSION, Call, Reply, xml_reply
from rackmsr_gateway.s3.protocol import checksums, documents
from rackmsr_gateway.s3.protocol.conditions import quoted
from rackmsr_gateway.s3.protocol.documents import Fields
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.features.grants import OWNER
from rackmsr_gateway.s3.protocol.request import version_id, whole_number
from rackmsr_proto import limits


def page_limit(query: Mapping[str, str], parameter: str) -> int:
    return min(limits.PAGE_ENTRIES, whole_number(query.get(parameter, str(limits.PAGE_ENTRIES)), parameter))


class _Listing:
    """The parameters that all listings share."""

    def __init__(self, call: Call, limit_parameter: str = "max-keys") -> None:
        self._call = call
        query = call.request.query
        self.root = f"{call.request.bucket}/"
        self.prefix = query.get("prefix", "")
        self.delimiter = query.get("delimiter", "")
        self.limit = page_limit(query, limit_parameter)
        self._encoding = query.get("encoding-type")
        if self._encoding not in (None, "url"):
            raise S3Error("InvalidArgument", f"encoding-type can only be url, not {self._encoding!r}")

    def page(self, after: str) -> Page:
        page = Page([], [], "")
        if self.limit:
            page = self._call.calls.list_page(
                self.root + self.prefix,
                start_after=self.root + after,
                delimiter=self.delimiter,
                limit=self.limit,
            )
        if not (page.objects or page.prefixes):
            self._call.directory.require(self._call.request.bucket)
        return page

    def versions_page(self, after: str, after_version_id: str) -> VersionPage:
        page = VersionPage([], [], "", "")
        if self.limit:
            page = self._call.calls.versions_page(
                self.root + self.prefix,
                start_after=self.root + after,
                after_version_id=after_version_id,
                delimiter=self.delimiter,
                limit=self.limit,
            )
        if not (page.versions or page.prefixes):
            self._call.directory.require(self._call.request.bucket)
        return page

    def text(self, name: str) -> str:
        if self._encoding:
            return quote(name)
        if documents.ILLEGAL_CHARACTER.search(name):
            raise S3Error(
                "InvalidArgument", f"XML cannot hold the name {name!r}: list with encoding-type=url"
            )
        return name

    def name(self, key: str) -> str:
        return self.text(key.removeprefix(self.root))

    def entries(self, page: Page, extra: Fields) -> list[Fields]:
        return [{**self._named(info), **_contents(info), **extra} for info in page.objects]

    def version(self, version: ListedVersion) -> Fields:
        info = version.info
        fields: Fields = {
            **self._named(info),
            "VersionId": info.version_id or NULL_VERSION,
            "IsLatest": version.is_latest,
            "Owner": OWNER,
        }
        return {"DeleteMarker": fields} if info.delete_marker else {"Version": {**fields, **_contents(info)}}

    def _named(self, info: ObjectInfo) -> Fields:
        return {"Key": self.name(info.key), "LastModified": documents.timestamp(info.modified_ns)}

    def common(self, prefixes: list[str], truncated: bool) -> Fields:
        return {
            "Prefix": self.text(self.prefix),
            "Delimiter": self.text(self.delimiter) or None,
            "EncodingType": self._encoding,
            "IsTruncated": truncated,
            "CommonPrefixes": [{"Prefix": self.name(prefix)} for prefix in prefixes],
        }

    def reply(self, root: str, page: Page | VersionPage, fields: Fields) -> Reply:
        common = self.common(page.prefixes, bool(page.next_start_after))
        return xml_reply(root, {"Name": self._call.request.bucket, "MaxKeys": self.limit, **common, **fields})


def _contents(info: ObjectInfo) -> Fields:
    return {
        "ETag": quoted(info.etag),
        "ChecksumAlgorithm": [name.upper() for name in checksums.known(info.attributes.checksums)],
        "ChecksumType": checksums.type_of(info.attributes.checksums),
        "Size": info.size,
        "StorageClass": "STANDARD",
    }


def list_objects(call: Call) -> Reply:
    listing, marker = _Listing(call), call.request.query.get("marker", "")
    page = listing.page(marker)
    fields: Fields = {
        # In this version alone, clients do not decode the prefix.
        "Prefix": listing.prefix,
        "Marker": listing.text(marker),
        "NextMarker": listing.name(page.next_start_after) or None,
        "Contents": listing.entries(page, {"Owner": OWNER}),
    }
    return listing.reply("ListBucketResult", page, fields)


def list_objects_v2(call: Call) -> Reply:
    listing, query = _Listing(call), call.request.query
    if query["list-type"] != "2":
        raise S3Error("InvalidArgument", f"list-type can only be 2, not {query['list-type']!r}")
    token, start_after = query.get("continuation-token"), query.get("start-after", "")
    try:
        after = base64.b64decode(token, b"-_", validate=True).decode() if token else start_after
    except ValueError:
        raise S3Error("InvalidArgument", "the continuation token is not one that a listing gave") from None
    page = listing.page(after)
    last = page.next_start_after.removeprefix(listing.root)
    fields: Fields = {
        "KeyCount": len(page.objects) + len(page.prefixes),
        "StartAfter": listing.text(start_after) or None,
        "ContinuationToken": token,
        "NextContinuationToken": base64.urlsafe_b64encode(last.encode()).decode() or None,
        "Contents": listing.entries(page, {"Owner": OWNER if query.get("fetch-owner") == "true" else None}),
    }
    return listing.reply("ListBucketResult", page, fields)


def list_object_versions(call: Call) -> Reply:
    listing, query = _Listing(call), call.request.query
    key_marker, id_marker = query.get("key-marker", ""), version_id(query.get("version-id-marker") or None)
    if id_marker and not key_marker:
        raise S3Error("InvalidArgument", "a version-id-marker needs a key-marker")
    page = listing.versions_page(key_marker, id_marker)
    fields: Fields = {
        "KeyMarker": listing.text(key_marker),
        "VersionIdMarker": id_marker,
        "NextKeyMarker": listing.name(page.next_start_after) or None,
        "NextVersionIdMarker": page.next_version_id or None,
        # Versions and delete markers stay in their one order.
        "": [listing.version(version) for version in page.versions],
    }
    return listing.reply("ListVersionsResult", page, fields)


def list_multipart_uploads(call: Call) -> Reply:
    listing, query = _Listing(call, "max-uploads"), call.request.query
    key_marker, id_marker = query.get("key-marker", ""), query.get("upload-id-marker", "")
    found = list(itertools.islice(_uploads(call, listing, key_marker, id_marker), listing.limit + 1))
    if not found:
        call.directory.require(call.request.bucket)
    entries = found[: listing.limit]
    last = entries[-1] if entries and len(found) > len(entries) else None
    uploads: list[Fields] = [
        {
            "Key": listing.name(upload.key),
            "UploadId": upload.upload_id,
            "Initiated": documents.timestamp(upload.created_ns),
            "Initiator": OWNER,
            "Owner": OWNER,
            "StorageClass": "STANDARD",
            **checksums.plan_fields(upload.attributes.checksums),
        }
        for upload in entries
        if isinstance(upload, Upload)
    ]
    fields: Fields = {
        "Bucket": call.request.bucket,
        "MaxUploads": listing.limit,
        **listing.common([entry for entry in entries if isinstance(entry, str)], last is not None),
        "KeyMarker": listing.text(key_marker),
        "UploadIdMarker": id_marker,
        "NextKeyMarker": listing.name(last.key if isinstance(last, Upload) else last) if last else None,
        "NextUploadIdMarker": last.upload_id if isinstance(last, Upload) else None,
        "Upload": uploads,
    }
    return xml_reply("ListMultipartUploadsResult", fields)


def _uploads(call: Call, listing: _Listing, key_marker: str, id_marker: str) -> Iterator[Upload | str]:
    """Uploads and rolled-up prefixes in order. The store rolls up objects only."""
    prefix = listing.root + listing.prefix
    after_key, after_id = listing.root + key_marker, id_marker if key_marker else ""
    last_rolled_up = after_key
    while True:
        page = call.store.uploads.list_page(prefix, after_key=after_key, after_upload_id=after_id)
        for upload in page.uploads:
            after_key, after_id = upload.key, upload.upload_id
            cut = upload.key.find(listing.delimiter, len(prefix)) if listing.delimiter else -1
            if cut < 0:
                yield upload
            elif (rolled_up := upload.key[:cut] + listing.delimiter) > last_rolled_up:
                last_rolled_up = rolled_up
                yield rolled_up
        if not page.more:
            return
