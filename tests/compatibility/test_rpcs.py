"""The Store and Admin RPCs of every release are unchanged, and the guard sees each kind of break."""

import os
import shutil
import subprocess
import sys

import pytest
from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool

from tests.compatibility.releases import RELEASES, read
from tests.compatibility.rpcs import FILES, breaks, describe
from tests.harness import COMMAND_SECONDS, TINY


class Draft:
    """A copy of the real descriptors to edit."""

    def __init__(self):
        self._files = {}
        for file in FILES:
            self._copy(file)

    def find(self, name):
        """A service or a message; or after a dot, one of its methods or fields."""
        outer, _, inner = name.partition(".")
        owner = _named([each for f in self._files.values() for each in (*f.service, *f.message_type)], outer)
        return _named(_members(owner), inner) if inner else owner

    def breaks(self):
        pool = DescriptorPool()
        for file in self._files.values():
            pool.Add(file)
        current = describe(pool)
        assert current != describe()
        return breaks(read(RELEASES[0] / "rpcs.json"), current)

    def _copy(self, file):
        for dependency in file.dependencies:
            self._copy(dependency)
        self._files.setdefault(file.name, FileDescriptorProto.FromString(file.serialized_pb))


def _named(candidates, name):
    [found] = [each for each in candidates if each.name == name]
    return found


def _members(owner):
    return owner.method if hasattr(owner, "method") else owner.field


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_release_loses_nothing(release):
    assert breaks(read(release / "rpcs.json"), describe()) == []


@pytest.mark.parametrize("name", ["Store.Stat", "Admin.Scrub", "ObjectInfo.etag", "Flow.wire_bytes"])
def test_a_removal_is_found(name):
    draft = Draft()
    _members(draft.find(name.partition(".")[0])).remove(draft.find(name))
    assert f"rackmsr.v1.{name}: was removed" in draft.breaks()


@pytest.mark.parametrize(
    ("name", "attribute", "value", "complaint"),
    [
        ("Store.Get", "server_streaming", False, "returns (rackmsr.v1.GetReply)"),
        ("Store.Stat", "input_type", ".rackmsr.v1.GetRequest", "is (rackmsr.v1.GetRequest)"),
        ("ObjectInfo.size", "name", "bytes", "was removed"),
        ("ObjectInfo.size", "number", 99, "is uint64 = 99"),
        ("ObjectInfo.size", "type", Field.TYPE_SINT64, "is sint64 = 2"),
        ("ListReply.prefixes", "label", Field.LABEL_OPTIONAL, "is string = 2"),
        ("Attributes.content_type", "type", Field.TYPE_BYTES, "is bytes"),
    ],
)
def test_a_change_is_found(name, attribute, value, complaint):
    draft = Draft()
    setattr(draft.find(name), attribute, value)
    [found] = [line for line in draft.breaks() if line.startswith(f"rackmsr.v1.{name}: ")]
    assert complaint in found


def test_a_field_that_loses_its_presence_is_found():
    draft = Draft()
    draft.find("GetRequest").ClearField("oneof_decl")
    for attribute in ("oneof_index", "proto3_optional"):
        draft.find("GetRequest.length").ClearField(attribute)
    assert draft.breaks() == ["rackmsr.v1.GetRequest.length: was optional uint64 = 3, is uint64 = 3"]


def test_additions_pass():
    draft = Draft()
    draft.find("ObjectInfo").field.add(
        name="new", number=99, type=Field.TYPE_BOOL, label=Field.LABEL_OPTIONAL
    )
    draft.find("Store").method.add(name="New", input_type=".rackmsr.v1.Key", output_type=".rackmsr.v1.Key")
    assert draft.breaks() == []


RELEASED_PROGRAM = """
import sys
import pytest
from rackmsr import Client, NotFound, PreconditionFailed

assert not hasattr(Client, "put_many")
with Client.open(sys.argv[1]) as store:
    for data in (b"", b"small", bytes(range(256)) * 10_000):
        info = store.put("key", data, metadata={"a": "b"})
        assert (store.get("key"), store.stat("key")) == (data, info)
        assert store.get("key", len(data) // 2) == data[len(data) // 2 :]
    with pytest.raises(PreconditionFailed):
        store.put("key", b"", if_absent=True)
    upload = store.uploads.create("key").upload_id
    parts = [(1, store.uploads.put_part("key", upload, 1, b"part").etag)]
    with pytest.raises(PreconditionFailed):
        store.uploads.complete("key", upload, parts, if_absent=True)
    assert store.uploads.complete("key", upload, parts) == store.uploads.complete("key", upload, parts)
    store.buckets.create("bucket")
    assert [found.key for found in [*store.list(), *store.buckets.list()]] == ["key", "bucket"]
    store.delete("key")
    with pytest.raises(NotFound):
        store.delete("key")
    assert (store.status().health, store.scrub().corrupt_shards, store.repair().faults) == ("healthy", 0, [])
    assert store.traffic().flows and not store.recover_catalog().objects
"""


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_releases_own_client_works_against_todays_cluster(release, start_cluster, tmp_path):
    shutil.unpack_archive(release / "client.tar.xz", tmp_path)
    command = [sys.executable, "-c", RELEASED_PROGRAM, start_cluster(**TINY).dir]
    packages = os.pathsep.join(str(tmp_path / folder) for folder in ("client", "proto"))
    subprocess.run(command, env=os.environ | {"PYTHONPATH": packages}, timeout=COMMAND_SECONDS, check=True)
