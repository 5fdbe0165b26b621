"""A lost catalog, and an old one."""

import sqlite3
import time
from contextlib import closing

import pytest

from rackmsr import NotFound, PreconditionFailed, Unavailable
from rackmsr_coordinator.catalog.members import LEASE_SECONDS
from tests.harness import SMALL, wait_until
from tests.support import COLLECT_SECONDS, content, digests, file_count, lose_catalog, stripe_bytes

SEGMENT = stripe_bytes(k=4, layers=4)
LONG = content(3 * SEGMENT + 11)


def everything(store):
    return {
        found.key: (store.get(found.key), store.stat(found.key).attributes, found) for found in store.list()
    }


def copy_catalog(source, target):
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def test_the_nodes_alone_bring_back_every_object_and_no_deletion(start_cluster):
    cluster = start_cluster(**SMALL, segment_bytes=SEGMENT)
    store = cluster.client
    for key, body in {
        "long": LONG,
        "empty": b"",
        "overwritten": b"old",
        "deleted": LONG,
        "kept": b"kept",
    }.items():
        store.put(key, body, metadata={"name": key})
    store.buckets.create("bucket")
    upload = store.uploads.create("joined").upload_id
    parts = [
        (number, store.uploads.put_part("joined", upload, number, LONG[number:]).etag) for number in (1, 2)
    ]
    store.uploads.complete("joined", upload, parts)
    store.uploads.put_part("unfinished", store.uploads.create("unfinished").upload_id, 1, b"part")
    store.pack()
    store.put("unpacked", b"unpacked")
    # Records must outlast the disks that they were first written to.
    for rack in ("rack0", "rack1", "rack2"):
        cluster.fault("wipe", rack)
        store.repair()
    cluster.fault("kill", "rack0")
    store.put("overwritten", LONG[:SEGMENT])
    store.delete("deleted")
    cluster.fault("kill", "rack1-node0")
    with pytest.raises(Unavailable):
        store.put("kept", b"refused")
    expected = everything(store)

    lose_catalog(cluster)
    before = digests(cluster)
    result = cluster.cli("up", check=False)
    assert result.returncode == 1 and "recover-catalog" in result.stderr
    store = cluster.client
    for call in (lambda: store.get("long"), lambda: store.put("x", b""), store.list_page, store.repair):
        with pytest.raises(PreconditionFailed, match="recover-catalog"):
            call()
    cluster.fault("kill", "rack3")
    assert digests(cluster) == before

    report = store.recover_catalog()
    assert (report.objects, report.deletions, report.orphan_segments) == (6, 1, 1)
    assert report.skipped_nodes == ["rack3-node0", "rack3-node1"]
    assert everything(store) == expected
    assert [bucket.key for bucket in store.buckets.list()] == ["bucket"]
    with pytest.raises(PreconditionFailed, match="rack3-node0 is down"):
        store.recover_catalog(discard_orphans=True)

    cluster.fault("restore", "rack3")
    assert store.repair().rebuilt_shards == 2  # Only what rack0 missed while it was down.
    assert store.recover_catalog(discard_orphans=True).objects == 0
    store.pack()
    segments = 4 + 1 + (4 + 4) + 1  # long, overwritten, joined, and one pack
    wait_until(lambda: file_count(cluster) == 8 * segments, COLLECT_SECONDS)
    assert everything(store) == expected
    assert (store.status().health, store.status().notes) == ("healthy", [])
    with pytest.raises(NotFound):
        store.get("deleted")


def test_a_backup_taken_in_mid_put_deletes_nothing_and_is_brought_up_to_date(start_cluster, tmp_path):
    cluster = start_cluster(**SMALL, segment_bytes=SEGMENT)
    backup, backed_up = tmp_path / "backup", []
    cluster.client.put("before", b"before")

    def source():
        yield LONG
        wait_until(lambda: file_count(cluster) >= 16)
        copy_catalog(cluster.catalog_file, backup)
        backed_up.append(time.monotonic())
        yield LONG

    cluster.client.put("during", source())
    cluster.client.put("after", b"after")
    expected = everything(cluster.client)
    cluster.down()
    before = digests(cluster)
    copy_catalog(backup, cluster.catalog_file)
    cluster.up()
    store = cluster.client
    assert [found.key for found in store.list()] == ["before"]
    # By then the hold on the put that the backup has as unfinished has run out, and the collector has looked.
    wait_until(lambda: time.monotonic() > backed_up[0] + LEASE_SECONDS + 3)
    assert any("does not know" in note for note in store.status().notes)
    assert digests(cluster) == before
    assert store.recover_catalog().objects == 2
    assert everything(store) == expected
    assert store.status().notes == []


def test_a_damaged_catalog_is_named(start_cluster):
    cluster = start_cluster(racks=2, nodes_per_rack=1, k=1)
    cluster.down()
    cluster.catalog_file.write_bytes(b"not a database" * 1000)
    result = cluster.cli("up", check=False)
    assert result.returncode == 1 and "recover-catalog" in result.stderr
