"""The tables as they are today. A change here needs a migration."""

from enum import IntEnum, StrEnum

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    SmallInteger,
    Table,
    Text,
    text,
)

REVISION = "2"


class SegmentState(StrEnum):
    """pending → live, part or tombstone → garbage → trashed → gone. Only garbage is ever deleted."""

    PENDING = "pending"  # being written
    LIVE = "live"
    PART = "part"  # of a multipart upload that is still open
    TOMBSTONE = "tombstone"  # the anchor of a deletion
    ORPHAN = "orphan"  # on the nodes, but not known to belong to a whole version
    GARBAGE = "garbage"  # replaced or abandoned, and perhaps still being read
    TRASHED = "trashed"  # its shards are in the trash
    GONE = "gone"  # remembered for a while, to recognize late writes and repeated requests


# The states whose shards are counted, scrubbed, repaired and drained.
KEPT = (SegmentState.LIVE, SegmentState.PART)


class ShardState(IntEnum):
    SOUND = 0
    MISSING = 1
    CORRUPT = 2


class Membership(StrEnum):
    ACTIVE = "active"
    DRAINING = "draining"
    DRAINED = "drained"


def _partial_index(name: str, *columns: str, where: str) -> Index:
    return Index(name, *columns, sqlite_where=text(where), postgresql_where=text(where))


metadata = MetaData()
# SQLite numbers rows by itself only in a column of exactly the type INTEGER, which has 64 bits there.
_Serial = BigInteger().with_variant(Integer, "sqlite")

# Keys are bytes throughout, so that both databases order them the same way. Times are Unix seconds.

facts = Table(
    "facts",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", Text, nullable=False),
)

racks = Table(
    "racks",
    metadata,
    Column("name", Text, primary_key=True),
    Column("relayer_address", Text, nullable=False),
)

nodes = Table(
    "nodes",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("name", Text, nullable=False),
    Column("rack", Text, nullable=False),
    Column("address", Text, nullable=False),
    Column("membership", Text, nullable=False),
    # The node's incarnation when its files were last held against the catalog, and how many it did not know.
    Column("reconciled", Text, nullable=False, default=""),
    Column("unknown_shards", BigInteger, nullable=False, default=0),
    # The background scrub goes on after this segment, from this time on.
    Column("scrub_after", BigInteger, nullable=False, default=0),
    Column("scrub_due", Double, nullable=False, default=0),
    Index("nodes_by_name", "name", unique=True),
)

segments = Table(
    "segments",
    metadata,
    Column("serial", _Serial, primary_key=True),
    Column("id", LargeBinary, nullable=False),
    Column("key", LargeBinary, nullable=False),
    # The id of the put, delete or upload that made it. One owner's segments are held and replaced together.
    Column("owner", LargeBinary, nullable=False),
    Column("state", Text, nullable=False),
    # Of an anchor that took effect, or of an orphan that may yet.
    Column("version", BigInteger),
    # Of a pending or garbage segment: its writer or a reader may be using it until then.
    Column("held_until", Double),
    # Of a tombstone or a segment that is gone: when to ask whether it must still be remembered.
    Column("review_at", Double),
    Column("shard_bytes", BigInteger, nullable=False, default=0),
    # A serialized rackmsr.v1.Segment, once its shards are durable.
    Column("descriptor", LargeBinary),
    Index("segments_by_id", "id", unique=True),
    Index("segments_by_key", "key", "version"),
    Index("segments_by_write", "owner"),
    _partial_index("segments_held", "state", "held_until", where="held_until IS NOT NULL"),
    _partial_index("segments_to_review", "state", "review_at", where="review_at IS NOT NULL"),
    _partial_index("segments_orphaned", "serial", where="state = 'orphan'"),
    sqlite_autoincrement=True,
)

shards = Table(
    "shards",
    metadata,
    Column("segment", BigInteger, primary_key=True),
    Column("position", SmallInteger, primary_key=True),
    Column("node", Integer, nullable=False),
    Column("state", SmallInteger, nullable=False),
    # Set whenever the state is not SOUND. A node that is merely down changes nothing here.
    Column("damaged_at", Double),
    Index("shards_by_node", "node", "segment"),
    _partial_index("shards_damaged", "damaged_at", where="damaged_at IS NOT NULL"),
    sqlite_with_rowid=False,
)

objects = Table(
    "objects",
    metadata,
    Column("key", LargeBinary, primary_key=True),
    Column("version", BigInteger, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("etag", Text, nullable=False),
    Column("modified_ns", BigInteger, nullable=False),
    Column("anchor", BigInteger, nullable=False),
    Column("owner", LargeBinary, nullable=False),
    Column("conditional", Boolean, nullable=False),
    sqlite_with_rowid=False,
)

uploads = Table(
    "uploads",
    metadata,
    Column("key", LargeBinary, primary_key=True),
    Column("id", LargeBinary, primary_key=True),
    Column("created_ns", BigInteger, nullable=False),
    Column("attributes", LargeBinary, nullable=False),
)

parts = Table(
    "parts",
    metadata,
    Column("upload", LargeBinary, primary_key=True),
    Column("number", Integer, primary_key=True),
    # A serialized rackmsr.v1.Version, as if the part were an object.
    Column("contents", LargeBinary, nullable=False),
)

# Files to remove from nodes. A row stays until its node has confirmed.
trash = Table(
    "trash",
    metadata,
    Column("node", Integer, primary_key=True),
    Column("segment_id", LargeBinary, primary_key=True),
    Column("position", SmallInteger, primary_key=True),
    Column("due", Double, nullable=False),
    Index("trash_by_segment", "segment_id"),
)

queue = Table(
    "queue",
    metadata,
    Column("segment", BigInteger, primary_key=True, autoincrement=False),
    Column("missing", SmallInteger, nullable=False),
    # An operator asked, so the repair delay does not apply.
    Column("urgent", Boolean, nullable=False),
    Column("claimed_by", Text),
    Column("claimed_until", Double, nullable=False),
    Index("queue_by_danger", "missing", "segment"),
    Index("queue_by_claim", "claimed_by"),
)

# Files that a recovery has seen and not yet placed.
sightings = Table(
    "sightings",
    metadata,
    Column("segment_id", LargeBinary, primary_key=True),
    Column("position", SmallInteger, primary_key=True),
    Column("node", Integer, primary_key=True),
)

leases = Table(
    "leases",
    metadata,
    Column("name", Text, primary_key=True),
    Column("holder", Text, nullable=False),
    Column("until", Double, nullable=False),
)

coordinators = Table(
    "coordinators",
    metadata,
    Column("name", Text, primary_key=True),
    Column("address", Text, nullable=False),
    Column("alive_until", Double, nullable=False),
)

flows = Table(
    "flows",
    metadata,
    Column("source", Text, primary_key=True),
    Column("destination", Text, primary_key=True),
    Column("operation", Text, primary_key=True),
    Column("payload_bytes", BigInteger, nullable=False),
    Column("wire_bytes", BigInteger, nullable=False),
)

repairs = Table(
    "repairs",
    metadata,
    Column("serial", _Serial, primary_key=True),
    # A serialized rackmsr.v1.RepairReport.
    Column("report", LargeBinary, nullable=False),
)
