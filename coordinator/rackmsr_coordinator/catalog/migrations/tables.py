"""A short way for a migration to describe a table."""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy import BigInteger, Integer

# A key that numbers its rows by itself.
SERIAL = BigInteger().with_variant(Integer, "sqlite")


def create_table(
    table: str,
    key: dict[str, Any],
    required: dict[str, Any],
    optional: dict[str, Any] | None = None,
    **options: Any,
) -> None:
    op.create_table(
        table,
        *(
            sa.Column(name, kind, primary_key=True, autoincrement=kind is SERIAL)
            for name, kind in key.items()
        ),
        *(sa.Column(name, kind, nullable=False) for name, kind in required.items()),
        *(sa.Column(name, kind) for name, kind in (optional or {}).items()),
        **options,
    )
