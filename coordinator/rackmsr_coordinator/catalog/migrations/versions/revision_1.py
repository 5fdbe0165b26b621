"""The first schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy import BigInteger, Boolean, Double, Integer, LargeBinary, SmallInteger, Text

revision = "1"
down_revision = None

_SERIAL = BigInteger().with_variant(Integer, "sqlite")


def _table(
    table: str,
    key: dict[str, Any],
    required: dict[str, Any],
    optional: dict[str, Any] | None = None,
    **options: Any,
) -> None:
    op.create_table(
        table,
        *(
            sa.Column(name, kind, primary_key=True, autoincrement=kind is _SERIAL)
            for name, kind in key.items()
        ),
        *(sa.Column(name, kind, nullable=False) for name, kind in required.items()),
        *(sa.Column(name, kind) for name, kind in (optional or {}).items()),
        **options,
    )


def _partial_index(name: str, table: str, columns: list[str]) -> None:
    where = sa.text(f"{columns[-1]} IS NOT NULL")
    op.create_index(name, table, columns, sqlite_where=where, postgresql_where=where)


def upgrade() -> None:
    _table("facts", {"name": Text}, {"value": Text})
    _table("racks", {"name": Text}, {"relayer_address": Text})
    _table(
        "nodes",
        {"id": _SERIAL},
        dict.fromkeys(["name", "rack", "address", "membership", "reconciled"], Text)
        | {"unknown_shards": BigInteger, "scrub_after": BigInteger, "scrub_due": Double},
    )
    op.create_index("nodes_by_name", "nodes", ["name"], unique=True)

    _table(
        "segments",
        {"serial": _SERIAL},
        dict.fromkeys(["id", "key", "write_id"], LargeBinary) | {"state": Text, "shard_bytes": BigInteger},
        {"version": BigInteger, "due": Double, "descriptor": LargeBinary},
        sqlite_autoincrement=True,
    )
    op.create_index("segments_by_id", "segments", ["id"], unique=True)
    op.create_index("segments_by_key", "segments", ["key", "version"])
    op.create_index("segments_by_write", "segments", ["write_id"])
    _partial_index("segments_due", "segments", ["state", "due"])

    _table(
        "shards",
        {"segment": BigInteger, "position": SmallInteger},
        {"node": Integer, "state": SmallInteger},
        {"damaged_at": Double},
        sqlite_with_rowid=False,
    )
    op.create_index("shards_by_node", "shards", ["node", "segment"])
    _partial_index("shards_damaged", "shards", ["damaged_at"])

    _table(
        "objects",
        {"key": LargeBinary},
        dict.fromkeys(["version", "size", "modified_ns", "anchor"], BigInteger)
        | {"etag": Text, "write_id": LargeBinary, "conditional": Boolean},
        sqlite_with_rowid=False,
    )
    _table(
        "uploads",
        {"key": LargeBinary, "id": LargeBinary},
        {"created_ns": BigInteger, "attributes": LargeBinary},
    )
    _table("parts", {"upload": LargeBinary, "number": Integer}, {"contents": LargeBinary})

    _table("trash", {"node": Integer, "segment_id": LargeBinary, "position": SmallInteger}, {"due": Double})
    op.create_index("trash_by_segment", "trash", ["segment_id"])
    _table(
        "queue",
        {"segment": BigInteger},
        {"missing": SmallInteger, "urgent": Boolean, "claimed_until": Double},
        {"claimed_by": Text},
    )
    op.create_index("queue_by_danger", "queue", ["missing", "segment"])
    op.create_index("queue_by_claim", "queue", ["claimed_by"])
    _table("sightings", {"segment_id": LargeBinary, "position": SmallInteger, "node": Integer}, {})

    _table("leases", {"name": Text}, {"holder": Text, "until": Double})
    _table("coordinators", {"name": Text}, {"address": Text, "alive_until": Double})
    _table(
        "flows",
        dict.fromkeys(["source", "destination", "operation"], Text),
        {"payload_bytes": BigInteger, "wire_bytes": BigInteger},
    )
    _table("repairs", {"serial": _SERIAL}, {"report": LargeBinary})
