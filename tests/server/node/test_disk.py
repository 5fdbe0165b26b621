"""Shard files and the data folder, without gRPC."""

import struct
import subprocess
import tracemalloc

import pytest
import xxhash
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rackmsr_proto import checksums
from rackmsr_proto.errors import InvalidArgument, PeerFault, RackmsrError
from rackmsr_proto.geometry import Geometry
from rackmsr_proto.runtime.randomness import SYSTEM_RANDOMNESS
from rackmsr_proto.v1.node_pb2 import ReadReply, ReadRequest, ShardRange, TrimOrder
from rackmsr_proto.v1.peer_pb2 import Fault, ShardId
from rackmsr_proto.v1.storage_pb2 import Segment
from rackmsr_server.node.disk import Disk
from rackmsr_server.node.fence import Fence
from rackmsr_server.node.files import intercepted
from rackmsr_server.node.journal_file import Frame
from rackmsr_server.node.local_files import LocalFiles
from rackmsr_server.node.transfers import reading
from tests.support import content, fill, mounted

SHARD = ShardId(segment_id=b"s" * 16, index=1)
PIECES = [(content(4 * 16), 16), (content(4 * 5), 5)]


def disk_at(folder, cluster):
    return Disk(LocalFiles(folder), SYSTEM_RANDOMNESS, "node", cluster)


def store(disk, shard=SHARD, pieces=PIECES, ticket=None, meanwhile=lambda: None, **changes):
    size = 2 * sum(len(piece) for piece, _ in pieces)
    digest = checksums.digest(b"".join(checksums.table_entries(*piece) for piece in pieces))
    geometry = Geometry(size, 2, 4, pieces[0][1] if pieces else 16).to_message()
    fields = {"id": shard.segment_id, "cluster_id": "ours", "geometry": geometry, "digests": [b"", digest]}
    file = disk.create(shard, ticket or disk.report().ticket)
    try:
        for piece in pieces:
            disk.append(file, *piece)
        disk.seal(file, shard, Segment(**fields | changes).SerializeToString())
        meanwhile()
        disk.publish([file])
    finally:
        file.close()


def read(disk, layers=()):
    wanted = ShardRange(shard=SHARD, stripe_count=len(PIECES), layers=layers)
    replies = reading.replies(disk, ReadRequest(ranges=[wanted]))
    return b"".join(ReadReply.FromString(reply).data for reply in replies)


def read_by_stripe(disk, layers=()):
    with disk.open(SHARD) as reader:
        return b"".join(run for runs in reader.read(range(reader.geometry.stripes), layers) for run in runs)


@pytest.fixture
def disk(tmp_path):
    disk = disk_at(tmp_path, "ours")
    store(disk)
    return disk


@pytest.fixture
def path(disk, tmp_path):
    [path] = tmp_path.glob("shards/*")
    return path


@pytest.mark.parametrize("read", [read, read_by_stripe])
def test_layers_are_read_from_every_stripe(disk, read):
    (first, _), (second, _) = PIECES
    assert read(disk) == first + second
    assert read(disk, [0, 2, 3]) == first[:16] + first[32:] + second[:5] + second[10:]
    for layers in ([2, 1], [4]):
        with pytest.raises(InvalidArgument):
            read(disk, layers)


@pytest.mark.parametrize("read", [read, read_by_stripe])
def test_every_byte_is_under_a_checksum_and_every_length_is_noticed(disk, path, read):
    whole = path.read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(len(whole))]
    for damaged in [*flipped, *(whole[:at] for at in range(len(whole))), whole + b"\0", b"\0" + whole]:
        path.write_bytes(damaged)
        with pytest.raises(PeerFault) as caught:
            read(disk)
        assert (caught.value.fault.kind, caught.value.fault.shard) == (Fault.SHARD_CORRUPT, SHARD)


def forge(descriptor, length=None, index=1, version=1):
    fields = struct.pack("<IHH", len(descriptor) if length is None else length, index, version)
    return descriptor + fields + xxhash.xxh3_64_digest(descriptor + fields) + b"rackmsr\n"


_NUMBER = st.sampled_from([0, 1, 4, 255, 1 << 20, 2**32 - 1])
_GEOMETRY = st.fixed_dictionaries(
    {"size": _NUMBER | st.just(2**64 - 1), "k": _NUMBER, "layers": _NUMBER, "subchunk_size": _NUMBER}
)
_DESCRIPTOR = st.binary(max_size=30) | _GEOMETRY.map(
    lambda geometry: Segment(
        id=SHARD.segment_id, cluster_id="ours", geometry=geometry, digests=[b"", b""]
    ).SerializeToString()
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None, max_examples=300)
@given(_DESCRIPTOR, st.none() | _NUMBER, st.sampled_from([1, 9]))
def test_a_senseless_trailer_with_a_good_checksum_is_an_error_not_an_allocation(
    disk, path, descriptor, length, index
):
    path.write_bytes(forge(descriptor, length, index))
    tracemalloc.start()
    try:
        with pytest.raises(PeerFault):
            read(disk)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_a_later_format_is_named_and_not_taken_for_rot(disk, path):
    path.write_bytes(forge(b"", version=2))
    with pytest.raises(InvalidArgument, match="format 2 needs a newer rackmsr"):
        read(disk)


def test_a_shard_that_arrives_wrong_never_becomes_visible(disk, tmp_path):
    with pytest.raises(InvalidArgument, match="digest"):
        store(disk, ShardId(segment_id=b"t" * 16, index=1), digests=[b"", b"x" * 16])
    assert list(disk.inventory()) == [SHARD]
    assert not list(tmp_path.glob("incoming/*"))


@pytest.mark.parametrize("take", [lambda path: path.unlink(), lambda path: path.rename(path.parent / "../x")])
@pytest.mark.parametrize("during", ["remove", "rename"])
def test_a_shard_that_goes_while_the_node_changes_its_folder_is_noticed(path, tmp_path, during, take):
    def meanwhile(name, method, *arguments):
        if name == during and is_armed and path.exists():
            take(path)
        return method(*arguments)

    is_armed, other = False, ShardId(segment_id=b"o" * 16, index=1)
    disk = Disk(intercepted(LocalFiles(tmp_path / "copy"), meanwhile), SYSTEM_RANDOMNESS, "node", "ours")
    store(disk)
    path = tmp_path / "copy/shards" / path.name
    is_armed, first = True, disk.report()
    store(disk, other)
    disk.delete([other], disk.ticket())
    assert not path.exists()
    assert (disk.report().incarnation != first.incarnation, disk.report().shards) == (True, 0)


def test_only_changes_behind_its_back_make_a_new_incarnation(disk, path):
    first = disk.report()
    other = ShardId(segment_id=b"t" * 16, index=1)
    store(disk, other)
    disk.delete([other, other], disk.report().ticket)
    unchanged = disk.report()
    assert (unchanged.incarnation, unchanged.shards, unchanged.stored_bytes) == (
        first.incarnation,
        1,
        path.stat().st_size,
    )
    path.unlink()
    assert (disk.report().incarnation != first.incarnation, disk.report().shards) == (True, 0)


def test_one_server_a_folder(disk, tmp_path):
    with pytest.raises(RackmsrError, match="another server is using"):
        disk_at(tmp_path, "ours")


@pytest.mark.parametrize("labelled", [True, False])
def test_another_clusters_folder_is_left_alone(disk, tmp_path, labelled):
    moved = tmp_path.with_name(f"{tmp_path.name}-moved")
    subprocess.run(["cp", "-r", tmp_path, moved], check=True)
    if not labelled:
        (moved / "node.json").unlink()
    stranger = disk_at(moved, "theirs")
    for call in (stranger.report, lambda: stranger.delete([SHARD], disk.report().ticket)):
        with pytest.raises(PeerFault, match="of cluster ours, not to cluster theirs"):
            call()
    assert len(list(moved.glob("shards/*"))) == 1


@pytest.mark.parametrize(
    "claim",
    [store, lambda disk: disk.claim(SHARD), lambda disk: list(disk.inventory())],
    ids=["written", "verified", "listed"],
)
def test_an_order_to_delete_is_refused_if_the_shard_was_claimed_after_its_ticket(disk, path, claim):
    stale = disk.report().ticket
    claim(disk)
    assert disk.delete([SHARD], stale).shards == [SHARD] and path.exists()
    assert disk.delete([SHARD], disk.report().ticket).shards == [] and not path.exists()


def test_an_order_to_write_is_refused_if_the_shard_was_deleted_after_its_ticket(disk, path):
    def delete():
        assert not disk.delete([SHARD], disk.report().ticket).shards

    stale = disk.report().ticket
    delete()
    for late in ({"ticket": stale}, {"meanwhile": delete}):
        with pytest.raises(PeerFault) as caught:
            store(disk, **late)
        assert (caught.value.fault.kind, path.exists()) == (Fault.STALE, False)
    store(disk, ShardId(segment_id=b"t" * 16, index=1), ticket=stale)


def test_no_ticket_outlasts_a_restart_or_the_fences_memory():
    stale, restarted = Fence(1).ticket(), Fence(2)
    assert not (restarted.delete("shard", stale) or restarted.may_begin("shard", stale))
    stale = restarted.ticket()
    for number in range(5000):
        restarted.claim(f"shard{number}")
    assert not restarted.delete("shard0", stale)


@pytest.mark.parametrize("options", ["size=1m", "size=1m,nr_inodes=20"], ids=["no bytes", "no inodes"])
def test_a_file_system_filled_to_the_brim_still_records_deletions(tmp_path, options):
    with mounted(tmp_path, options):
        disk = disk_at(tmp_path, "ours")
        store(disk)
        fill(tmp_path)
        with pytest.raises(PeerFault, match="node: the disk is full"):
            store(disk, ShardId(segment_id=b"t" * 16, index=1))
        assert disk.report().free_bytes == 0
        for round_ in range(3):
            for number in range(1000 * round_ + 1, 1000 * round_ + 1001):
                disk.record([Frame(number, bytes(80))])
            assert len(list(disk.read_journal())) == 1 + 1000
            disk.trim(TrimOrder(incarnation=disk.report().incarnation, packed=number))
        assert read(disk) == PIECES[0][0] + PIECES[1][0]
        assert (disk.report().shards, list(tmp_path.glob("incoming/*"))) == (1, [])


def test_a_read_only_file_system_still_serves_its_shards_and_its_journal(tmp_path):
    with mounted(tmp_path, "size=1m"):
        (source := tmp_path.with_name(f"{tmp_path.name}-source")).mkdir()
        store(first := disk_at(source, "ours"))
        first.record([Frame(1, b"recorded")])
        subprocess.run(["cp", "-rT", source, tmp_path], check=True)
        subprocess.run(["mount", "-o", "remount,ro", tmp_path], check=True)
        disk = disk_at(tmp_path, "ours")
        assert read(disk) == PIECES[0][0] + PIECES[1][0]
        assert (disk.report().disk.state, disk.report().journal.reserve_bytes) == ("read-only", 0)
        assert [entry for _, entry in disk.read_journal()] == [b"", b"recorded"]
        assert disk.report().incarnation == disk.report().incarnation


def test_a_large_folder_is_counted_in_steps_while_it_serves(disk, path):
    for number in range(4500):
        path.with_name(f"{number:032x}.0").write_bytes(b"x")
    assert disk.report().shards < 4500 and read(disk)
    while disk.is_counting:
        disk.count_more()
    assert (disk.report().shards, disk.report().stored_bytes) == (4501, 4500 + path.stat().st_size)


def test_a_trial_write_that_broke_off_is_cleared_away_by_the_next(disk, path):
    path.with_name("probe").touch()
    disk.probe()
    assert list(path.parent.iterdir()) == [path] and disk.report().shards == 1
