"""What each write was told. Every try of it gets the same answer, however late it comes."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, Self

from sqlalchemy import Connection, bindparam, delete, insert, select
from xxhash import xxh3_128_digest

from rackmsr_coordinator.catalog.database import batches
from rackmsr_coordinator.catalog.keys import names
from rackmsr_coordinator.catalog.schema import verdicts
from rackmsr_proto.errors import RackmsrError, from_name
from rackmsr_proto.v1.storage_pb2 import Version
from rackmsr_proto.v1.store_pb2 import ObjectInfo, Outcome

BATCH = 5000

_ALL = select(verdicts.c.id, verdicts.c.outcome, verdicts.c.entry, verdicts.c.given_at)
_OF_ID = _ALL.where(verdicts.c.id == bindparam("id"))
_OF_IDS = _ALL.where(verdicts.c.id.in_(bindparam("ids", expanding=True)))
_INSERT = insert(verdicts)
_REMOVE = delete(verdicts).where(verdicts.c.id == bindparam("which"))


class Verdict(NamedTuple):
    # None while there is none yet, but several tries are known to be about.
    outcome: Outcome | None
    # It is not told until this entry is recorded.
    entry: int | None = None
    for_good: bool = False

    @classmethod
    def done(cls, version: Version, entry: int | None, missing_shards: int = 0) -> Self:
        info = ObjectInfo(
            size=version.size,
            etag=version.etag,
            modified_ns=version.modified_ns,
            version=version.first_number or version.number,
            version_id=names.split(version.key)[1],
            delete_marker=version.marker,
            missing_shards=missing_shards,
        )
        return cls(Outcome(info=info), entry)

    @classmethod
    def refused(cls, error: RackmsrError, entry: int | None = None) -> Self:
        return cls(Outcome(error=type(error).__name__, message=str(error)), entry)

    @property
    def refusal(self) -> RackmsrError | None:
        outcome = self.outcome
        return from_name(outcome.error, outcome.message) if outcome and outcome.error else None


def name(write_id: bytes, key: str) -> bytes:
    """A client may use one id for several keys."""
    return xxh3_128_digest(write_id + key.encode())


def load(db: Connection, ids: Collection[bytes]) -> dict[bytes, Verdict]:
    if len(ids) == 1:
        rows = db.execute(_OF_ID, {"id": next(iter(ids))}).all()
    else:
        rows = [row for batch in batches(ids) for row in db.execute(_OF_IDS, {"ids": batch})]
    return {
        which: Verdict(None if raw is None else Outcome.FromString(raw), entry, given_at is None)
        for which, raw, entry, given_at in rows
    }


def save(db: Connection, given: Mapping[bytes, Verdict], known: Iterable[bytes], number: int) -> None:
    """`known` names the verdicts that have rows. `number` is the last of any write."""
    if replaced := [{"which": which} for which in known if which in given]:
        db.execute(_REMOVE, replaced)
    rows = [
        {
            "id": which,
            "outcome": None if verdict.outcome is None else verdict.outcome.SerializeToString(),
            "entry": verdict.entry,
            "given_at": None if verdict.for_good else number,
        }
        for which, verdict in given.items()
    ]
    if rows:
        db.execute(_INSERT, rows)


def forget(db: Connection, before: int) -> int:
    """Those given while the last number was lower. Returns how many."""
    old = select(verdicts.c.id).where(verdicts.c.given_at < before).limit(BATCH)
    return db.execute(delete(verdicts).where(verdicts.c.id.in_(old))).rowcount
