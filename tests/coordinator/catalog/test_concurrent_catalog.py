"""Races that only PostgreSQL allows, since SQLite has one writer at a time."""

from concurrent.futures import ThreadPoolExecutor

from sqlalchemy import insert, select, text

from rackmsr_coordinator.catalog import trash
from rackmsr_coordinator.catalog.database import open_engine, transact
from rackmsr_coordinator.catalog.schema import SegmentState, segments
from tests.harness import wait_until
from tests.postgres import running_server


def test_a_segment_is_gone_when_its_last_two_nodes_confirm_at_once():
    segment_id = bytes(16)
    first, second = (trash.File(node, segment_id, node) for node in (1, 2))
    waiting = text("SELECT count(*) FROM pg_locks WHERE NOT granted")
    with running_server() as server, ThreadPoolExecutor(1) as pool:
        engine = open_engine(server.new_database())
        with engine.begin() as db:
            db.execute(
                insert(segments).values(id=segment_id, key=b"k", owner=segment_id, state=SegmentState.TRASHED)
            )
            trash.add(db, [first, second], 0)

        def confirm_first(db):
            trash.confirm(db, [first])
            other = pool.submit(transact, engine, "write", lambda own: trash.confirm(own, [second]))
            wait_until(lambda: other.done() or db.scalar(waiting))
            return other

        transact(engine, "write", confirm_first).result()
        with engine.begin() as db:
            assert db.scalar(select(segments.c.state)) == SegmentState.GONE
        engine.dispose()
