"""The first schema."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy import BigInteger, Boolean, Double, Integer, LargeBinary, SmallInteger, Text

from rackmsr_coordinator.catalog.migrations.tables import SERIAL, create_table

revision = "1"
down_revision = None


def _partial_index(name: str, table: str, columns: list[str]) -> None:
    where = sa.text(f"{columns[-1]} IS NOT NULL")
    op.create_index(name, table, columns, sqlite_where=where, postgresql_where=where)


def upgrade() -> None:
    create_table("facts", {"name": Text}, {"value": Text})
    create_table("racks", {"name": Text}, {"relayer_address": Text})
    create_table(
        "nodes",
        {"id": SERIAL},
        dict.fromkeys(["name", "rack", "address", "membership", "reconciled"], Text)
        | {"unknown_shards": BigInteger, "scrub_after": BigInteger, "scrub_due": Double},
    )
    op.create_index("nodes_by_name", "nodes", ["name"], unique=True)

    create_table(
        "segments",
        {"serial": SERIAL},
        dict.fromkeys(["id", "key", "write_id"], LargeBinary) | {"state": Text, "shard_bytes": BigInteger},
        {"version": BigInteger, "due": Double, "descriptor": LargeBinary},
        sqlite_autoincrement=True,
    )
    op.create_index("segments_by_id", "segments", ["id"], unique=True)
    op.create_index("segments_by_key", "segments", ["key", "version"])
    op.create_index("segments_by_write", "segments", ["write_id"])
    _partial_index("segments_due", "segments", ["state", "due"])

    create_table(
        "shards",
        {"segment": BigInteger, "position": SmallInteger},
        {"node": Integer, "state": SmallInteger},
        {"damaged_at": Double},
        sqlite_with_rowid=False,
    )
    op.create_index("shards_by_node", "shards", ["node", "segment"])
    _partial_index("shards_damaged", "shards", ["damaged_at"])

    create_table(
        "objects",
        {"key": LargeBinary},
        dict.fromkeys(["version", "size", "modified_ns", "anchor"], BigInteger)
        | {"etag": Text, "write_id": LargeBinary, "conditional": Boolean},
        sqlite_with_rowid=False,
    )
    create_table(
        "uploads",
        {"key": LargeBinary, "id": LargeBinary},
        {"created_ns": BigInteger, "attributes": LargeBinary},
    )
    create_table("parts", {"upload": LargeBinary, "number": Integer}, {"contents": LargeBinary})

    create_table(
        "trash", {"node": Integer, "segment_id": LargeBinary, "position": SmallInteger}, {"due": Double}
    )
    op.create_index("trash_by_segment", "trash", ["segment_id"])
    create_table(
        "queue",
        {"segment": BigInteger},
        {"missing": SmallInteger, "urgent": Boolean, "claimed_until": Double},
        {"claimed_by": Text},
    )
    op.create_index("queue_by_danger", "queue", ["missing", "segment"])
    op.create_index("queue_by_claim", "queue", ["claimed_by"])
    create_table("sightings", {"segment_id": LargeBinary, "position": SmallInteger, "node": Integer}, {})

    create_table("leases", {"name": Text}, {"holder": Text, "until": Double})
    create_table("coordinators", {"name": Text}, {"address": Text, "alive_until": Double})
    create_table(
        "flows",
        dict.fromkeys(["source", "destination", "operation"], Text),
        {"payload_bytes": BigInteger, "wire_bytes": BigInteger},
    )
    create_table("repairs", {"serial": SERIAL}, {"report": LargeBinary})
