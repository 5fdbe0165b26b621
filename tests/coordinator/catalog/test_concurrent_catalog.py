"""Races that only PostgreSQL would allow, since SQLite has one writer at a time."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import insert, select, text

from rackmsr_coordinator.catalog.engines import open_engine, transact
from rackmsr_coordinator.catalog.files import loose, trash
from rackmsr_coordinator.catalog.schema import LooseState, SegmentState, segments
from tests.harness import wait_until


@pytest.mark.parametrize("isolation", ["read%5C%20committed", "repeatable%5C%20read"])
def test_a_segment_is_gone_when_its_last_two_nodes_confirm_at_once(postgres, isolation):
    segment_id = bytes(16)
    waiting = text("SELECT count(*) FROM pg_locks WHERE NOT granted")
    engine = open_engine(
        f"{postgres.new_database()}?options=-c%20default_transaction_isolation%3D{isolation}"
    )

    def fill(db):
        db.execute(insert(segments).values(id=segment_id, key=b"k", owner=b"o", state=SegmentState.TRASHED))
        loose.put(db, [loose.File(node, segment_id, node) for node in (1, 2)], LooseState.TRASH)
        return [loose.trash_on(db, node) for node in (1, 2)]

    def confirm_first(db):
        trash.confirm(db, first)
        other = pool.submit(transact, engine, "write", lambda own: trash.confirm(own, second))
        wait_until(lambda: other.done() or db.scalar(waiting))
        return other

    first, second = transact(engine, "write", fill)
    with ThreadPoolExecutor(1) as pool:
        transact(engine, "write", confirm_first).result()
    with engine.begin() as db:
        assert db.scalar(select(segments.c.state)) == SegmentState.GONE
    engine.dispose()
