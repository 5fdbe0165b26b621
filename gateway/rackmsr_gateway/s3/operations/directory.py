"""Which buckets exist: those that were created, and those that some key starts with."""

import time
from contextlib import suppress

from rackmsr import Client, NotFound, PreconditionFailed
from rackmsr_gateway.s3.protocol.errors import S3Error
from rackmsr_gateway.s3.protocol.request import BUCKET_NAME

# How long a put may rely on having seen its bucket. If that was deleted elsewhere meanwhile, the
# new key makes it exist again, so nothing is lost.
_TRUST_SECONDS = 2.0
_REMEMBERED_BUCKETS = 1024


class Directory:
    """Safe to share between threads."""

    def __init__(self, store: Client) -> None:
        self._store = store
        self._trusted_until: dict[str, float] = {}

    def require(self, bucket: str) -> None:
        first = next(self._store.buckets.list(bucket), None)
        if not ((first and first.key == bucket) or self._first_key(bucket)):
            self._trusted_until.pop(bucket, None)
            raise _no_such_bucket(bucket)

    def require_lately(self, bucket: str) -> None:
        """Like `require`, but spares a run of small puts one call each."""
        now = time.monotonic()
        if now >= self._trusted_until.get(bucket, 0):
            self.require(bucket)
            if len(self._trusted_until) >= _REMEMBERED_BUCKETS:
                self._trusted_until.clear()
            self._trusted_until[bucket] = now + _TRUST_SECONDS

    def create(self, bucket: str) -> None:
        """Creating it again succeeds, as in S3's first region."""
        try:
            self._store.buckets.create(bucket)
        except PreconditionFailed as refusal:
            with suppress(S3Error):
                return self.require(bucket)
            raise refusal from None

    def delete(self, bucket: str) -> None:
        if key := self._first_key(bucket):
            raise S3Error("BucketNotEmpty", f"the bucket still holds {key!r}")
        try:
            self._store.buckets.delete(bucket)
        except NotFound:
            raise _no_such_bucket(bucket) from None
        finally:
            self._trusted_until.pop(bucket, None)

    def created_ns(self, prefix: str) -> dict[str, int]:
        """Every bucket that starts with `prefix`, in order, and when it was created: 0 if it never was."""
        found: dict[str, int] = {}
        after = ""
        while True:
            page = self._store.list_page(prefix, start_after=after, delimiter="/")
            found |= {name.removesuffix("/"): 0 for name in page.prefixes}
            if not (after := page.next_start_after):
                break
        found |= {bucket.key: bucket.modified_ns for bucket in self._store.buckets.list(prefix)}
        return {name: found[name] for name in sorted(found) if BUCKET_NAME.fullmatch(name)}

    def _first_key(self, bucket: str) -> str:
        objects = self._store.list_page(f"{bucket}/", limit=1).objects
        return objects[0].key if objects else ""


def _no_such_bucket(bucket: str) -> S3Error:
    return S3Error("NoSuchBucket", f"there is no bucket {bucket!r}")
