"""Put, get, list and delete, at every edge."""

import hashlib
import io
from concurrent.futures import ThreadPoolExecutor

import pytest

from rackmsr import InvalidArgument, NotFound, PreconditionFailed
from rackmsr_proto.geometry import Geometry
from tests.harness import SMALL
from tests.support import MIB, content

GEOMETRY = Geometry.for_code(k=4, layers=4)
STRIPE = GEOMETRY.stripe_bytes
SEGMENT = 2 * STRIPE
EDGES = [4 * 4, GEOMETRY.subchunk_size, STRIPE // 4, MIB, STRIPE, SEGMENT, SEGMENT + STRIPE, 2 * SEGMENT]
NEAR_EDGES = sorted({0, 1, *(edge + step for edge in EDGES for step in (-1, 0, 1))})
DATA = content(NEAR_EDGES[-1] + 7)


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    return start_module_cluster(**SMALL, segment_bytes=SEGMENT)


@pytest.fixture
def store(cluster):
    return cluster.client


def test_every_size_and_range_near_an_edge_healthy_and_degraded(cluster, store):
    for size in NEAR_EDGES:
        assert store.put(f"size/{size}", DATA[:size]).etag == hashlib.md5(DATA[:size]).hexdigest()
    store.put("whole", DATA)

    def check():
        for size in NEAR_EDGES:
            assert store.get(f"size/{size}") == DATA[:size]
            for length in (0, 1, 2, STRIPE // 4 + 1):
                assert store.get("whole", size, length) == DATA[size : size + length]
        assert store.get("whole", SEGMENT - 1) == DATA[SEGMENT - 1 :]

    check()
    cluster.fault("wipe", "rack0", "rack2-node1", "rack3-node0")
    check()
    assert store.repair().unrecoverable == []
    assert store.scrub().corrupt_shards == store.status().missing_shards == 0


def test_ranges_past_the_end(store):
    store.put("short", b"12345")
    assert store.get("short", 3, 100) == b"45"
    assert store.get("short", 5) == b""
    with pytest.raises(InvalidArgument, match="offset 6 is past the end"):
        store.get("short", 6)
    with pytest.raises(InvalidArgument, match="offset"):
        store.get("short", -1)


def test_a_healthy_range_moves_only_the_piece_that_it_touches(store):
    def fetched():
        return sum(flow.payload_bytes for flow in store.traffic().flows if flow.operation == "get")

    store.put("ranged", DATA)
    before = fetched()
    store.get("ranged", SEGMENT + 5, 10)
    assert fetched() - before == STRIPE // 4


def test_odd_keys_are_only_text(store):
    names = [
        "a",
        "a/b",
        "a//b",
        "a/",
        "../x",
        "%2F",
        "%",
        "_",
        " ",
        "A",
        "\u00e9",
        "e\u0301",
        "日本/😀",
        "\n\x1b[2J",
        "'; --",
    ]
    keys = [f"odd/{name}" for name in names] + ["odd/" + "x" * 1020]
    for key in keys:
        store.put(key, key.encode())
    assert [found.key for found in store.list("odd/")] == sorted(keys, key=str.encode)
    assert all(store.get(key) == key.encode() for key in keys)
    assert [found.key for found in store.list("odd/%")] == ["odd/%", "odd/%2F"]


@pytest.mark.parametrize(
    ("key", "complaint"),
    [("", "empty"), ("a\0", "NUL"), ("é" * 513, "1,026 bytes"), ("\udcff", "UTF-8"), (b"k", "text")],
)
def test_impossible_keys(store, key, complaint):
    with pytest.raises(InvalidArgument, match=complaint):
        store.put(key, b"")


def test_a_missing_key(store):
    store.put("gone", b"x")
    store.delete("gone")
    for call in (store.get, store.stat, store.delete):
        with pytest.raises(NotFound, match="'gone'"):
            call("gone")


def test_files_and_iterables(store, tmp_path):
    source = io.BytesIO(DATA)
    source.seek(3)
    store.put("file", source, content_type="text/plain", metadata={"a": "b"})
    info = store.download("file", tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == DATA[3:]
    assert (info.attributes.content_type, info.attributes.metadata) == ("text/plain", {"a": "b"})
    store.put("pieces", (DATA[start : start + 70_001] for start in range(0, len(DATA), 70_001)))
    assert store.get("pieces") == DATA
    with pytest.raises(InvalidArgument, match="'rb'"):
        store.put("text", io.StringIO("text"))


def test_a_source_that_fails_leaves_the_old_version(store):
    def failing():
        yield DATA
        raise OSError("the tape snapped")

    store.put("kept", b"old")
    with pytest.raises(OSError, match="snapped"):
        store.put("kept", failing())
    assert store.get("kept") == b"old"


def test_of_racing_conditional_puts_exactly_one_wins(store):
    def attempt(number, **condition):
        try:
            return store.put("contested", b"%d" % number, **condition).etag
        except PreconditionFailed:
            return None

    with ThreadPoolExecutor(8) as pool:
        [first] = filter(None, pool.map(lambda number: attempt(number, if_absent=True), range(8)))
        [second] = filter(None, pool.map(lambda number: attempt(number, if_etag=first), range(8, 16)))
    assert store.stat("contested").etag == second


def test_a_multipart_upload_joins_its_parts_without_copying(store):
    def written():
        return sum(flow.payload_bytes for flow in store.traffic().flows if flow.operation == "put")

    upload = store.uploads.create("joined").upload_id
    bodies = {1: b"replaced", 2: DATA, 3: b"dropped", 4: b"", 5: b"end"}
    etags = {
        number: store.uploads.put_part("joined", upload, number, body).etag for number, body in bodies.items()
    }
    etags[1] = store.uploads.put_part("joined", upload, 1, b"start").etag
    with pytest.raises(InvalidArgument, match="part 2"):
        store.uploads.complete("joined", upload, [(2, etags[1])])
    before = written()
    parts = [(number, etags[number]) for number in (1, 2, 4, 5)]
    info = store.uploads.complete("joined", upload, parts)
    assert written() == before
    assert store.uploads.complete("joined", upload, parts).version == info.version
    assert store.get("joined") == b"start" + DATA + b"end"
    assert store.get("joined", 2) == b"art" + DATA + b"end"
    with pytest.raises(NotFound):
        store.uploads.put_part("joined", upload, 6, b"late")


def test_many_clients_at_once(store):
    def round_trip(number):
        body = DATA[number : number + 3 * MIB // 2]
        store.put(f"crowd/{number}", body)
        return store.get(f"crowd/{number}") == body

    with ThreadPoolExecutor(32) as pool:
        assert all(pool.map(round_trip, range(64)))
