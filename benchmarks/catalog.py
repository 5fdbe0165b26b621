"""The coordinator's own queries on 100,000 and 1,000,000 objects: `python -m benchmarks.catalog`.

The rows are generated, for 100 racks of 20 nodes, with no shards behind them. The two sizes take turns.
"""

import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from sqlalchemy import Connection, Engine, text

from benchmarks.measuring import expect, seconds, table
from rackmsr_coordinator.catalog import schema
from rackmsr_coordinator.catalog.engines import open_engine, transact
from rackmsr_coordinator.catalog.files import damage, queue
from rackmsr_coordinator.catalog.keys import listing, records
from rackmsr_coordinator.reports import status
from rackmsr_proto.v1.store_pb2 import ListRequest
from tests.postgres import running_server

_SIZES = (100_000, 1_000_000)
_ROUNDS = 21
_DESCRIPTOR_BYTES = 700
# Two extra nodes, with the same number of shards whatever the size of the catalog.
_PROBES = {5001: 1000, 5002: 10_000}


def _fill(db: Connection, count: int) -> None:
    sqlite = db.dialect.name == "sqlite"

    def blob(expression: str) -> str:
        return f"CAST({expression} AS BLOB)" if sqlite else f"convert_to({expression}, 'UTF8')"

    def series(name: str, last: int) -> str:
        start = f"{name}(i) AS (SELECT CAST(1 AS BIGINT) UNION ALL"
        return f"{start} SELECT i + 1 FROM {name} WHERE i < {last})"

    name, key = blob("CAST(1000000000000000 + i AS TEXT)"), blob("'photos/' || CAST(10000000 + i AS TEXT)")
    each = f"WITH RECURSIVE {series('n', count)}"
    segments = "segments (serial, id, key, owner, state, version, shard_bytes, descriptor)"
    values = f"i, {name}, {key}, {name}, 'live', 1, 1000, :descriptor"
    db.execute(
        text(f"{each} INSERT INTO {segments} SELECT {values} FROM n"),
        {"descriptor": bytes(_DESCRIPTOR_BYTES)},
    )
    columns = "deleted, hidden, marker, key, number, first_number, size, etag, modified_ns, holder, "
    columns += "owner, version, stored_bytes, shadowed"
    values = f"false, false, false, {key}, i, i, 12000, 'etag', 1, i / 4000 + 1, {name}, :version, 100, false"
    db.execute(
        text(f"{each} INSERT INTO records ({columns}) SELECT {values} FROM n"), {"version": bytes(100)}
    )
    probes = " ".join(
        f"WHEN p.i = {position} AND n.i % {count // shards} = 0 THEN {node}"
        for position, (node, shards) in enumerate(_PROBES.items(), 1)
    )
    node = f"CASE {probes} ELSE (n.i + (p.i - 1) / 3 * 7) % 100 * 20 + (n.i / 100 + p.i) % 20 END"
    shards = f"shards (segment, position, node, state) SELECT n.i, p.i - 1, {node}, 0 FROM n CROSS JOIN p"
    # Building the index afterwards is many times faster than keeping it up through 18 million inserts.
    [by_node] = [index for index in schema.shards.indexes if index.name == "shards_by_node"]
    by_node.drop(db)
    db.execute(text(f"{each}, {series('p', 18)} INSERT INTO {shards}"))
    by_node.create(db)
    if not sqlite:
        db.execute(text("ANALYZE"))  # As autovacuum would have by then.


def _key(count: int) -> str:
    return f"photos/{10_000_000 + random.randint(1, count - 1000)}"


def _stat(db: Connection, count: int) -> None:
    [(record, _)] = records.load(db, [_key(count).encode()]).values()
    expect(not damage.count_in_object(db, record.owner, []), "the object is whole")


def _page(db: Connection, count: int) -> None:
    page = listing.page(db, ListRequest(prefix="photos/", start_after=_key(count)), 1000)
    expect(len(page.objects) == 1000, "the page is full")


def _status(down: list[int]) -> Callable[[Connection, int], None]:
    def ask(db: Connection, _: int) -> None:
        summary = status.look_up(db, down, {}, 6).shards
        expect(summary.by_node == {node: _PROBES[node] for node in down}, "the missing shards are counted")

    return ask


def _queue(node: int) -> Callable[[Connection, int], None]:
    def fill(db: Connection, _: int) -> None:
        due = list(queue.due(db, queue.Survey([node], [node], time.time())))
        queue.add(db, due, [node], urgent=False)
        expect(queue.length(db) == _PROBES[node], "every segment of the node is queued")
        db.execute(text("DELETE FROM queue"))

    return fill


_QUERIES = {
    "stat": _stat,
    "A page of 1,000 keys": _page,
    "status": _status([]),
    "status, with a dead node of 1,000 shards": _status([5001]),
    **{f"Queue a dead node of {shards:,} shards": _queue(node) for node, shards in _PROBES.items()},
}


def _measure(kind: str, urls: list[str]) -> list[list[str]]:
    engines = [open_engine(url) for url in urls]
    for engine, count in zip(engines, _SIZES, strict=True):
        transact(engine, "jot", lambda db, count=count: _fill(db, count))

    def once(engine: Engine, query: Callable[[Connection, int], None], count: int) -> float:
        return seconds(transact, engine, "jot", lambda db: query(db, count))

    rows = []
    for name, query in _QUERIES.items():
        rounds = [
            [once(e, query, count) for e, count in zip(engines, _SIZES, strict=True)] for _ in range(_ROUNDS)
        ]
        few, lots = (1000 * statistics.median(column) for column in zip(*rounds, strict=True))
        rows.append([kind, name, f"{few:.2f}", f"{lots:.2f}", f"{lots / few:.2f}×"])
    for engine in engines:
        engine.dispose()
    return rows


def main(kinds: list[str]) -> None:
    rows = []
    for kind in kinds or ("SQLite", "PostgreSQL"):
        with ExitStack() as stack:
            if kind.lower() == "sqlite":
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rackmsr-catalog-")))
                urls = [f"sqlite:///{folder}/{count}" for count in _SIZES]
            else:
                server = stack.enter_context(running_server())
                urls = [server.new_database() for _ in _SIZES]
            rows += _measure(kind, urls)
    print(
        table(
            ["Catalog", "Query, ms", *(f"{count:,} objects" for count in _SIZES), "Growth"],
            rows,
            text_columns=2,
        )
    )


if __name__ == "__main__":
    main(sys.argv[1:])
