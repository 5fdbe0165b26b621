"""Which buckets exist, and their settings. One exists if it was created, or if some key starts with it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from rackmsr import Client, NotFound, PreconditionFailed
from rackmsr.s3_calls import S3Calls
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.request import BUCKET_NAME
from rackmsr_proto.v1.storage_pb2 import BucketSettings

# How long a request may rely on an earlier look at its bucket. If that was deleted elsewhere meanwhile,
# a new key makes it exist again, so nothing is lost. Only headers depend on the settings seen.
_TRUST_SECONDS = 1.0
_REMEMBERED_LOOKS = 256


class Looks:
    """What each key last saw of a bucket. Safe to share between threads."""

    def __init__(self) -> None:
        self.seen: dict[tuple[str, str], tuple[float, BucketSettings | None]] = {}

    def forget(self) -> None:
        # A new dictionary, so that a look that began before a change ends up in the old one.
        self.seen = {}


class Directory:
    """The buckets as one key sees them. Safe to share between threads."""

    def __init__(self, store: Client, access_key: str, looks: Looks) -> None:
        self._store = store
        self._calls = S3Calls(store)
        self._access_key = access_key
        self._looks = looks

    def require(self, bucket: str) -> BucketSettings:
        if (settings := self._look(bucket)) is None:
            raise _no_such_bucket(bucket)
        return settings

    def require_lately(self, bucket: str) -> BucketSettings:
        """Like `require`, but spares a run of small puts and gets one call each."""
        until, settings = self._looks.seen.get((self._access_key, bucket), (0, None))
        return self.require(bucket) if settings is None or time.monotonic() >= until else settings

    def find_lately(self, bucket: str) -> BucketSettings | None:
        """This also relies on having seen that there is no such bucket."""
        until, settings = self._looks.seen.get((self._access_key, bucket), (0, None))
        return self._look(bucket) if time.monotonic() >= until else settings

    def create(self, bucket: str) -> None:
        """Creating it again succeeds, as in S3's first region."""
        try:
            with self._changing(bucket):
                self._store.buckets.create(bucket)
        except PreconditionFailed:
            if self._look(bucket) is None:
                raise

    def configure(
        self, bucket: str, field: Literal["versioning", "lifecycle", "cors", "tags"], settings: BucketSettings
    ) -> None:
        with self._changing(bucket):
            self._calls.configure(bucket, field, settings)

    def delete(self, bucket: str) -> None:
        self._require_empty(bucket)
        try:
            with self._changing(bucket):
                self._store.buckets.delete(bucket)
        except PreconditionFailed:
            self._require_empty(bucket)
            raise

    def created_ns(self, prefix: str) -> dict[str, int]:
        """Every bucket that starts with `prefix`, in order, and when it was created: 0 if it never was."""
        if reach := self._calls.identify().buckets:
            names = [name for name in reach if name.startswith(prefix) and self._look(name) is not None]
        else:
            names = list(self._with_keys(prefix))
        found = dict.fromkeys(names, 0)
        found |= {bucket.key: bucket.modified_ns for bucket in self._store.buckets.list(prefix)}
        return {name: found[name] for name in sorted(found) if BUCKET_NAME.fullmatch(name)}

    def _with_keys(self, prefix: str) -> Iterator[str]:
        after = ""
        while True:
            page = self._store.list_page(prefix, start_after=after, delimiter="/")
            yield from (name.removesuffix("/") for name in page.prefixes)
            if not (after := page.next_start_after):
                return

    def _look(self, bucket: str) -> BucketSettings | None:
        seen, until, settings = self._looks.seen, time.monotonic() + _TRUST_SECONDS, None
        with suppress(NotFound):
            settings = self._calls.settings(bucket)
        if len(seen) >= _REMEMBERED_LOOKS:
            seen.clear()
        seen[self._access_key, bucket] = until, settings
        return settings

    def _require_empty(self, bucket: str) -> None:
        for version in self._calls.versions_page(f"{bucket}/", limit=1).versions:
            is_object = version.is_latest and not version.info.delete_marker
            what = "" if is_object else "a delete marker or an old version of "
            raise S3Error("BucketNotEmpty", f"the bucket still holds {what}{version.info.key!r}")

    @contextmanager
    def _changing(self, bucket: str) -> Iterator[None]:
        try:
            yield
        except NotFound:
            raise _no_such_bucket(bucket) from None
        finally:
            self._looks.forget()


def _no_such_bucket(bucket: str) -> S3Error:
    return S3Error("NoSuchBucket", f"there is no bucket {bucket!r}")
