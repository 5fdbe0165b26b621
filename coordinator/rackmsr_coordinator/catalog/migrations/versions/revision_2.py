"""Format 2: records, journal entries, packs and verdicts. Each anchor stays, as the holder of its record."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy import BigInteger, Boolean, Integer, LargeBinary, SmallInteger, Text

from rackmsr_coordinator.catalog.migrations.tables import create_table

revision = "2"
down_revision = "1"

_ROW_NUMBER = BigInteger().with_variant(Integer, "sqlite")
_RECORD = (
    "deleted, hidden, marker, key, number, first_number, size, etag, modified_ns, holder, owner, "
    "stored_bytes, shadowed"
)


def _partial_index(name: str, table: str, columns: list[str], condition: str) -> None:
    where = sa.text(condition)
    op.create_index(name, table, columns, sqlite_where=where, postgresql_where=where)


def upgrade() -> None:
    _create_tables()
    _carry_over_versions()
    _change_segments()
    op.add_column("nodes", sa.Column("unknown_records", Boolean, nullable=False, server_default=sa.false()))
    op.add_column("uploads", sa.Column("after_number", BigInteger, nullable=False, server_default="0"))
    op.execute("INSERT INTO loose_files SELECT node, segment_id, position, 'trash', 0 FROM trash")
    op.drop_table("trash")


def _create_tables() -> None:
    marks = ["last_number", "era", "packed", "voided", "backlog", "last_stamp"]
    create_table("marks", {}, dict.fromkeys(marks, BigInteger))
    create_table(
        "records",
        {"deleted": Boolean, "hidden": Boolean, "key": LargeBinary},
        dict.fromkeys(["number", "first_number", "size", "modified_ns", "stored_bytes"], BigInteger)
        | {"etag": Text, "shadowed": Boolean, "marker": Boolean},
        dict.fromkeys(["entry", "holder", "start", "found_in"], BigInteger)
        | dict.fromkeys(["head_of", "owner", "checksums", "version"], LargeBinary),
        sqlite_with_rowid=False,
    )
    _partial_index("records_by_entry", "records", ["entry"], "entry IS NOT NULL")
    _partial_index("records_by_holder", "records", ["holder"], "holder IS NOT NULL")
    _partial_index("records_by_head", "records", ["head_of"], "head_of IS NOT NULL")
    _partial_index(
        "records_to_drop", "records", ["number"], "deleted AND holder IS NOT NULL AND NOT shadowed"
    )
    create_table("shadows", {"key": LargeBinary, "holder": BigInteger}, {}, sqlite_with_rowid=False)
    op.create_index("shadows_by_holder", "shadows", ["holder"])

    create_table(
        "entries",
        {"number": _ROW_NUMBER},
        {"weight": BigInteger, "has_contents": Boolean, "recorded": Boolean, "lacking": SmallInteger},
    )
    _partial_index("entries_unrecorded", "entries", ["number"], "NOT recorded")
    create_table("payloads", {"entry": _ROW_NUMBER}, {"payload": LargeBinary})
    create_table(
        "copies", {"entry": BigInteger, "node": Integer}, {"incarnation": Text}, sqlite_with_rowid=False
    )

    create_table(
        "packs",
        {"segment": BigInteger},
        {"in_use": Boolean}
        | dict.fromkeys(["total_bytes", "live_bytes", "weight"], BigInteger)
        | {"dead_percent": SmallInteger},
    )
    op.create_index("packs_by_waste", "packs", ["in_use", "dead_percent"])
    op.create_index("packs_by_weight", "packs", ["in_use", "weight"])

    optional = {"outcome": LargeBinary, "entry": BigInteger, "given_at": BigInteger}
    create_table("verdicts", {"id": LargeBinary}, {}, optional, sqlite_with_rowid=False)
    _partial_index("verdicts_by_age", "verdicts", ["given_at"], "given_at IS NOT NULL")

    create_table(
        "loose_files",
        {"node": Integer, "segment_id": LargeBinary, "position": SmallInteger},
        {"state": Text, "stamp": BigInteger},
    )
    op.create_index("loose_files_by_segment", "loose_files", ["segment_id"])
    op.create_index("loose_files_by_state", "loose_files", ["state", "node", "stamp"])


def _carry_over_versions() -> None:
    op.execute(
        "INSERT INTO marks SELECT newest, newest, newest, 0, 0, 0 "
        "FROM (SELECT coalesce(max(version), 0) AS newest FROM segments) AS versions"
    )
    op.execute(
        f"INSERT INTO records ({_RECORD}) "
        "SELECT false, false, false, key, version, version, size, etag, modified_ns, anchor, write_id, "
        "0, false FROM objects"
    )
    # Only a key's last word is a record. Earlier tombstones are garbage.
    op.execute(
        "UPDATE segments SET state = 'garbage', due = 1 WHERE state = 'tombstone' AND ("
        "EXISTS (SELECT 1 FROM objects WHERE objects.key = segments.key) OR EXISTS ("
        "SELECT 1 FROM segments AS later WHERE later.key = segments.key AND later.state = 'tombstone' "
        "AND later.version > segments.version))"
    )
    op.execute(
        f"INSERT INTO records ({_RECORD}) "
        "SELECT true, false, false, key, version, version, 0, '', version, serial, NULL, 1, false "
        "FROM segments WHERE state = 'tombstone'"
    )
    # As packs that are nearly all waste, they are the first to be compacted.
    op.execute(
        "INSERT INTO packs (segment, in_use, total_bytes, live_bytes, weight, dead_percent) "
        "SELECT serial, true, 100, 1, 2049, 99 FROM segments WHERE state = 'tombstone'"
    )
    op.execute(
        "INSERT INTO shadows SELECT key, serial FROM segments "
        "WHERE state IN ('pending', 'garbage', 'trashed')"
    )
    op.drop_table("objects")


def _change_segments() -> None:
    op.drop_index("segments_due", "segments")
    op.drop_index("segments_by_key", "segments")
    # Renaming and adding columns rewrites no row, in either database.
    op.execute("ALTER TABLE segments RENAME COLUMN due TO held_until")
    op.execute("ALTER TABLE segments RENAME COLUMN write_id TO owner")
    op.add_column("segments", sa.Column("outdated_by", BigInteger))
    op.add_column("segments", sa.Column("forget_at", sa.Double))
    op.execute(
        "UPDATE segments SET held_until = NULL, forget_at = CASE WHEN state = 'gone' THEN held_until END "
        "WHERE state IN ('tombstone', 'gone', 'orphan')"
    )
    _partial_index("segments_held", "segments", ["state", "held_until"], "held_until IS NOT NULL")
    _partial_index("segments_to_forget", "segments", ["forget_at"], "forget_at IS NOT NULL")
    _partial_index("segments_orphaned", "segments", ["key", "version"], "state = 'orphan'")
    _partial_index("segments_lost", "segments", ["key"], "state = 'lost'")
