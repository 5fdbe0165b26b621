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
    false,
    text,
)

REVISION = "2"


class SegmentState(StrEnum):
    """pending → sealed → live, part or pack → garbage → trashed → gone."""

    PENDING = "pending"  # being written
    SEALED = "sealed"  # durable, and waiting for its write's commit
    LIVE = "live"
    PART = "part"  # of a multipart upload that is still open
    PACK = "pack"
    TOMBSTONE = "tombstone"  # a deletion of format 1, until its record has moved into a pack
    ORPHAN = "orphan"  # on the nodes, but not known to belong to a committed write
    LOST = "lost"  # named by a record, but no recovery has found a file of it
    GARBAGE = "garbage"  # replaced, and perhaps still being read
    TRASHED = "trashed"  # its shards are in the trash
    GONE = "gone"  # remembered for a while, in case a disk comes back from an old copy


# The states whose shards are counted, scrubbed, repaired and drained.
KEPT = (SegmentState.LIVE, SegmentState.PART, SegmentState.PACK, SegmentState.SEALED)
UNCOMMITTED = (SegmentState.PENDING, SegmentState.SEALED)


class LooseState(StrEnum):
    TARGET = "target"  # a repair may be writing it
    COPY = "copy"  # it goes once the shard is seen to be sound in its proper place, or else stands in for it
    TRASH = "trash"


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


# A query has to spell these out for the database to use their indexes.
DROPPABLE = "deleted AND holder IS NOT NULL AND NOT shadowed"
UNRECORDED = "NOT recorded"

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

# One row. Records and journal entries take their numbers from it.
marks = Table(
    "marks",
    metadata,
    Column("last_number", BigInteger, nullable=False),
    # The number to which it last jumped, on finding that it may not be the catalog that the nodes know.
    Column("era", BigInteger, nullable=False),
    # As in a TrimOrder.
    Column("packed", BigInteger, nullable=False),
    Column("voided", BigInteger, nullable=False),
    # The weight of all entries together.
    Column("backlog", BigInteger, nullable=False),
    Column("last_stamp", BigInteger, nullable=False),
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
    # Its journal has shown something that the catalog does not know. Only a recovery clears this.
    Column("unknown_records", Boolean, nullable=False, server_default=false()),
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
    # One try of a put, or an upload. One owner's segments are held and replaced together.
    Column("owner", LargeBinary, nullable=False),
    Column("state", Text, nullable=False),
    # Of an anchor of format 1.
    Column("version", BigInteger),
    # Of a segment that is uncommitted or garbage: its writer or a reader may be using it until then.
    Column("held_until", Double),
    # Of garbage: the entry that made it so. It stays until that is recorded.
    Column("outdated_by", BigInteger),
    # Of a segment that is gone.
    Column("forget_at", Double),
    Column("shard_bytes", BigInteger, nullable=False, default=0),
    # A serialized rackmsr.v1.Segment, once its shards are durable.
    Column("descriptor", LargeBinary),
    Index("segments_by_id", "id", unique=True),
    Index("segments_by_write", "owner"),
    _partial_index("segments_held", "state", "held_until", where="held_until IS NOT NULL"),
    _partial_index("segments_to_forget", "forget_at", where="forget_at IS NOT NULL"),
    _partial_index("segments_orphaned", "key", "version", where="state = 'orphan'"),
    _partial_index("segments_lost", "key", where="state = 'lost'"),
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

# The latest record of each key. Deletions and what is hidden lie apart, so a listing never meets them.
records = Table(
    "records",
    metadata,
    Column("deleted", Boolean, primary_key=True),
    # An old version, or a delete marker.
    Column("hidden", Boolean, primary_key=True),
    Column("key", LargeBinary, primary_key=True),
    Column("number", BigInteger, nullable=False),
    # The number of the write that made the version, which a change of its tags leaves as it is.
    Column("first_number", BigInteger, nullable=False),
    Column("marker", Boolean, nullable=False),
    # The user's key, if that has versions and this is the current one, or the removal of one not long ago.
    Column("head_of", LargeBinary),
    Column("size", BigInteger, nullable=False),
    Column("etag", Text, nullable=False),
    Column("modified_ns", BigInteger, nullable=False),
    # Where the nodes have it: in this journal entry, or else in this segment, which is a pack or an anchor.
    Column("entry", BigInteger),
    Column("holder", BigInteger),
    # Where its bytes start there. Null if it has segments of its own, whose owner is given, or is a deletion.
    Column("start", BigInteger),
    Column("owner", LargeBinary),
    # A serialized rackmsr.v1.Attributes with just those, for listings.
    Column("checksums", LargeBinary),
    # A serialized rackmsr.v1.Version. Null if that is in its anchor's descriptor.
    Column("version", LargeBinary),
    # What it takes in its entry or pack.
    Column("stored_bytes", BigInteger, nullable=False),
    # Of a deletion: it is known to have a shadow.
    Column("shadowed", Boolean, nullable=False),
    # The era of the recovery that found it.
    Column("found_in", BigInteger),
    _partial_index("records_by_entry", "entry", where="entry IS NOT NULL"),
    _partial_index("records_by_holder", "holder", where="holder IS NOT NULL"),
    _partial_index("records_by_head", "head_of", where="head_of IS NOT NULL"),
    _partial_index("records_to_drop", "number", where=DROPPABLE),
    sqlite_with_rowid=False,
)

# The holder has an outdated record of the key, which a recovery would take up but for a later one.
shadows = Table(
    "shadows",
    metadata,
    Column("key", LargeBinary, primary_key=True),
    Column("holder", BigInteger, primary_key=True),
    Index("shadows_by_holder", "holder"),
    sqlite_with_rowid=False,
)

# What the journals hold and packs do not.
entries = Table(
    "entries",
    metadata,
    Column("number", _Serial, primary_key=True, autoincrement=False),
    Column("weight", BigInteger, nullable=False),
    # It carries small objects, and not only records.
    Column("has_contents", Boolean, nullable=False),
    # Enough journals have had it. Until then, no answer that depends on it is given.
    Column("recorded", Boolean, nullable=False),
    # How many copies fewer than r + 1 it has rows for.
    Column("lacking", SmallInteger, nullable=False),
    _partial_index("entries_unrecorded", "number", where=UNRECORDED),
)

# Apart from `entries`, whose rows change. Each is a serialized rackmsr.v1.Entry.
payloads = Table(
    "payloads",
    metadata,
    Column("entry", _Serial, primary_key=True, autoincrement=False),
    Column("payload", LargeBinary, nullable=False),
)

# A copy of an entry counts while its node is up, in the incarnation in which it was last seen there.
copies = Table(
    "copies",
    metadata,
    Column("entry", BigInteger, primary_key=True),
    Column("node", Integer, primary_key=True),
    Column("incarnation", Text, nullable=False),
    sqlite_with_rowid=False,
)

# From before a pack's first file is written until its last is gone. Tombstones count as packs.
packs = Table(
    "packs",
    metadata,
    Column("segment", BigInteger, primary_key=True, autoincrement=False),
    Column("in_use", Boolean, nullable=False),
    Column("total_bytes", BigInteger, nullable=False),
    Column("live_bytes", BigInteger, nullable=False),
    # Of its live records.
    Column("weight", BigInteger, nullable=False),
    Column("dead_percent", SmallInteger, nullable=False),
    Index("packs_by_waste", "in_use", "dead_percent"),
    Index("packs_by_weight", "in_use", "weight"),
)

verdicts = Table(
    "verdicts",
    metadata,
    Column("id", LargeBinary, primary_key=True),
    # A serialized rackmsr.v1.Outcome. Null while it is only known that there are several tries.
    Column("outcome", LargeBinary),
    # The entry that it depends on.
    Column("entry", BigInteger),
    # The last number when it was given, by which it is forgotten in time. Null keeps it for good.
    Column("given_at", BigInteger),
    _partial_index("verdicts_by_age", "given_at", where="given_at IS NOT NULL"),
    sqlite_with_rowid=False,
)

uploads = Table(
    "uploads",
    metadata,
    Column("key", LargeBinary, primary_key=True),
    Column("id", LargeBinary, primary_key=True),
    Column("created_ns", BigInteger, nullable=False),
    Column("attributes", LargeBinary, nullable=False),
    # The last number of any write when it was created. It is older than every later one.
    Column("after_number", BigInteger, nullable=False, server_default="0"),
)

parts = Table(
    "parts",
    metadata,
    Column("upload", LargeBinary, primary_key=True),
    Column("number", Integer, primary_key=True),
    # A serialized rackmsr.v1.Version, as if the part were an object.
    Column("contents", LargeBinary, nullable=False),
)

# Every file that a node may hold, other than those in `shards`. A row stays until its file is gone or placed.
loose_files = Table(
    "loose_files",
    metadata,
    Column("node", Integer, primary_key=True),
    Column("segment_id", LargeBinary, primary_key=True),
    Column("position", SmallInteger, primary_key=True),
    Column("state", Text, nullable=False),
    # New with each change, so that a late verdict on the file as it was does not fall on the file as it is.
    Column("stamp", BigInteger, nullable=False),
    Index("loose_files_by_segment", "segment_id"),
    Index("loose_files_by_state", "state", "node", "stamp"),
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
