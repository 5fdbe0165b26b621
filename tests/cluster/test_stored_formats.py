"""What earlier versions stored opens, whole, and can be repaired. The fixtures are never regenerated."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from alembic import command, config
from sqlalchemy import MetaData, insert, select, text

from rackmsr.s3_calls import S3Calls
from rackmsr_coordinator.catalog.engines import _create_engine, transact
from rackmsr_proto.v1.storage_pb2 import BucketSettings
from rackmsr_server.node.identity import FOLDER_FORMAT
from tests.harness import RunningCluster
from tests.support import digests, file_count, lose_catalog

DATA = Path(__file__).parents[1] / "data"
FIXTURES = sorted(DATA.glob("format-*"))


def pattern(size, step):
    """Unlike random bytes, the same in every Python, and small in git."""
    return (bytes(index * step % 251 for index in range(251)) * (size // 251 + 1))[:size]


# "long" has two segments, and the first of them two stripes.
OBJECTS = {
    "empty": b"",
    "joined": pattern(3000, 2) + pattern(500, 3),
    "long": pattern((4 << 20) + 1000, 5),
    "overwritten": b"new",
    "ünïcode/日本": pattern(4097, 7),
}


# With the open upload's part, and in format 2 the packs.
SEGMENTS = {"format-1.tar.xz": 10, "format-2.tar.xz": 6}
BUCKET_SETTINGS = BucketSettings(
    versioning="ENABLED",
    lifecycle={"rules": [{"id": "logs", "enabled": True, "prefix": "logs/", "expire_days": 30}]},
    cors=[{"origins": ["*"], "methods": ["GET"]}],
    tags={"owner": "us"},
)


def check_what_format_2_added(store):
    s3 = S3Calls(store)
    marker, second, first = (each.info for each in s3.versions_page("bucket/").versions)
    assert marker.delete_marker and not first.version_id
    assert b"".join(store.read("bucket/key", version_id="null")) == b"null version"
    with store.read("bucket/key", version_id=second.version_id) as reader:
        assert (b"".join(reader), reader.info.attributes.tags) == (b"second", {"colour": "red"})
    settings = s3.settings("bucket")
    settings.lifecycle.since_number = settings.lifecycle.since_ns = 0
    assert settings == BUCKET_SETTINGS
    assert [(key.name, key.buckets, key.read_only) for key in store.keys.list()] == [
        ("kept", ["bucket"], True)
    ]
    assert [part.size for part in s3.describe("joined").parts] == [3000, 500]


def check(store, fixture):
    if fixture.name != "format-1.tar.xz":
        check_what_format_2_added(store)
    assert {found.key: store.get(found.key) for found in store.list()} == OBJECTS
    attributes = store.stat("ünïcode/日本").attributes
    assert (attributes.content_type, attributes.metadata) == ("text/plain", {"colour": "green"})
    assert [bucket.key for bucket in store.buckets.list()] == ["bucket"]


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_a_stored_cluster_opens_repairs_and_recovers(fixture, tmp_path):
    shutil.unpack_archive(fixture, tmp_path)
    cluster = RunningCluster(tmp_path / "cluster")
    try:
        cluster.up()
        check(cluster.client, fixture)
        assert cluster.client.scrub().corrupt_shards == cluster.client.status().missing_shards == 0
        assert any(flow.operation == "repair" for flow in cluster.client.traffic().flows)
        [upload] = cluster.client.uploads.list_page().uploads
        assert cluster.client.uploads.parts_page(upload.key, upload.upload_id).parts[0].size == 4

        cluster.client.pack()
        original = digests(cluster, ["rack1-node0", "rack1-node1"])
        cluster.fault("wipe", "rack1")
        report = cluster.client.repair()
        rebuilt = digests(cluster, ["rack1-node0", "rack1-node1"])
        assert len(rebuilt) == report.rebuilt_shards == 2 * SEGMENTS[fixture.name]
        assert rebuilt.items() <= original.items()

        lose_catalog(cluster)
        cluster.up()
        cluster.client.recover_catalog()
        check(cluster.client, fixture)
    finally:
        cluster.destroy()


def test_there_is_a_fixture_for_the_current_format():
    assert f"format-{FOLDER_FORMAT}.tar.xz" in [path.name for path in FIXTURES]


@pytest.fixture
def unsettled(tmp_path):
    """What the first release left when its coordinator was killed in mid-put, with a node down.

    It has overwritten versions that are not collected, tombstones that are still needed, and an open upload.
    """
    shutil.unpack_archive(DATA / "unsettled-format-1.tar.xz", tmp_path)
    cluster = RunningCluster(tmp_path / "cluster")
    cluster.described = json.loads((tmp_path / "objects.json").read_text())
    yield cluster
    cluster.destroy()


def check_unsettled(cluster):
    store = cluster.client
    assert {o.key: [o.etag, o.version, o.modified_ns] for o in store.list()} == cluster.described
    assert store.get_many(cluster.described) == {
        "deleted and put again": b"back",
        "kept": pattern(5000, 2),
        "large": pattern((2 << 20) + 9, 3),
        "overwritten": pattern(800, 5),
    }


def copy_to_postgresql(source, url):
    """As the first release would have had it there."""

    def copy(new):
        settings = config.Config(attributes={"connection": new})
        settings.set_main_option("script_location", "rackmsr_coordinator.catalog:migrations")
        command.upgrade(settings, "1")
        (tables := MetaData()).reflect(new)
        for table in tables.sorted_tables:
            if table.name != "alembic_version" and (rows := old.execute(select(table)).mappings().all()):
                new.execute(insert(table), [dict(row) for row in rows])
        for table, column in (("segments", "serial"), ("nodes", "id")):
            new.execute(text(f"SELECT setval('{table}_{column}_seq', max({column})) FROM {table}"))

    engines = _create_engine(f"sqlite:///{source}"), _create_engine(url)
    with engines[0].connect() as old:
        transact(engines[1], "write", copy)
    for engine in engines:
        engine.dispose()


@pytest.mark.parametrize("catalog", ["sqlite", "postgresql"])
def test_an_upgrade_keeps_every_object_and_deletion_and_rewrites_no_shard(unsettled, request, catalog):
    cluster, root = unsettled, unsettled.dir
    files = {path: path.stat().st_mtime_ns for path in root.glob("data/*/shards/*")}
    if catalog == "postgresql":
        url = request.getfixturevalue("postgres").new_database()
        copy_to_postgresql(root / "data/catalog/catalog.sqlite", url)
        settings = root / "cluster.toml"
        settings.write_text(settings.read_text().replace('catalog = "sqlite"', f'catalog = "{url}"'))
    cluster.up()
    store = cluster.client
    assert store.status().catalog == catalog
    check_unsettled(cluster)
    assert all(path.stat().st_mtime_ns == then for path, then in files.items() if path.exists())

    [upload] = store.uploads.list_page().uploads
    [part] = store.uploads.parts_page("open", upload.upload_id).parts
    store.uploads.complete("open", upload.upload_id, [(1, part.etag)])
    assert store.get("open") == pattern(900, 6)
    assert store.stat("open").version > max(version for _, version, _ in cluster.described.values())
    store.delete("open")
    store.repair()
    store.pack()
    # Four objects, of which one has two segments, and a bucket. No tombstone is left, and nothing replaced.
    assert file_count(cluster) == 8 * 6
    assert (store.status().health, store.status().notes) == ("healthy", [])


def test_an_upgrade_that_is_killed_at_any_statement_loses_nothing(unsettled):
    program = (
        "import os, sys; from sqlalchemy import Engine, event;"
        "from rackmsr_coordinator.catalog.engines import open_engine; import alembic.command\n"
        "for last in range(200):\n"
        "    if not (child := os.fork()):\n"
        "        left = iter(range(last, -1, -1))\n"
        "        kill = lambda *_: next(left) or os.kill(os.getpid(), 9)\n"
        "        event.listen(Engine, 'after_cursor_execute', kill)\n"
        "        open_engine(sys.argv[1]); os._exit(0)\n"
        "    if not os.waitpid(child, 0)[1]: sys.exit(print(last))"
    )
    url = f"sqlite:///{unsettled.dir}/data/catalog/catalog.sqlite"
    kills = subprocess.run([sys.executable, "-c", program, url], capture_output=True, text=True, check=True)
    assert int(kills.stdout) > 30, kills.stderr
    unsettled.up()
    check_unsettled(unsettled)


def test_a_recovery_takes_both_formats_together(unsettled):
    unsettled.up()
    unsettled.client.delete("kept")
    unsettled.client.put("large", b"now small")
    expected = list(unsettled.client.list())
    lose_catalog(unsettled)
    unsettled.up()
    unsettled.fault("kill", "rack0")
    unsettled.client.recover_catalog()
    assert list(unsettled.client.list()) == expected and len(expected) == 3
    assert unsettled.client.get("large") == b"now small"


def test_objects_of_the_first_format_take_tags_and_keep_them_through_a_recovery(unsettled):
    unsettled.up()
    store, s3 = unsettled.client, S3Calls(unsettled.client)
    for key in unsettled.described:
        s3.set_tags(key, {"from": "format 1"})
    store.pack()
    lose_catalog(unsettled)
    unsettled.up()
    store.recover_catalog()
    store.pack()
    check_unsettled(unsettled)
    assert store.stat("large").attributes.tags == {"from": "format 1"}
