"""One meaning for each column: `due` becomes `held_until` and `review_at`, and `write_id` becomes `owner`."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def _partial_index(name: str, columns: list[str], condition: str) -> None:
    where = sa.text(condition)
    op.create_index(name, "segments", columns, sqlite_where=where, postgresql_where=where)


def upgrade() -> None:
    op.drop_index("segments_due", "segments")
    # Renaming and adding columns rewrites no row, in either database.
    op.execute("ALTER TABLE segments RENAME COLUMN due TO held_until")
    op.execute("ALTER TABLE segments RENAME COLUMN write_id TO owner")
    op.execute("ALTER TABLE objects RENAME COLUMN write_id TO owner")
    op.add_column("segments", sa.Column("review_at", sa.Double))
    op.execute(
        "UPDATE segments SET held_until = NULL, review_at = CASE WHEN state <> 'orphan' THEN held_until END "
        "WHERE state IN ('tombstone', 'gone', 'orphan')"
    )
    _partial_index("segments_held", ["state", "held_until"], "held_until IS NOT NULL")
    _partial_index("segments_to_review", ["state", "review_at"], "review_at IS NOT NULL")
    _partial_index("segments_orphaned", ["serial"], "state = 'orphan'")
