"""What earlier versions stored opens, whole, and can be repaired. The fixtures are never regenerated."""

import shutil
from pathlib import Path

import pytest

from tests.harness import RunningCluster
from tests.support import digests, lose_catalog

FIXTURES = sorted((Path(__file__).parents[1] / "data").glob("format-*"))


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


def check(store):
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
        check(cluster.client)
        assert cluster.client.scrub().corrupt_shards == cluster.client.status().missing_shards == 0
        assert any(flow.operation == "repair" for flow in cluster.client.traffic().flows)
        [upload] = cluster.client.uploads.list_page().uploads
        assert cluster.client.uploads.parts_page(upload.key, upload.upload_id).parts[0].size == 4

        original = digests(cluster, ["rack1-node0", "rack1-node1"])
        cluster.fault("wipe", "rack1")
        report = cluster.client.repair()
        rebuilt = digests(cluster, ["rack1-node0", "rack1-node1"])
        assert len(rebuilt) == report.rebuilt_shards == 2 * 10 and rebuilt.items() <= original.items()

        lose_catalog(cluster)
        cluster.up()
        cluster.client.recover_catalog()
        check(cluster.client)
    finally:
        cluster.destroy()


def test_there_is_a_fixture_for_the_current_format():
    from rackmsr_server.node.shard_file import FORMAT_VERSION

    assert f"format-{FORMAT_VERSION}.tar.xz" in [path.name for path in FIXTURES]
