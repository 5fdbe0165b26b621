"""A node's journal: on real files, and on a disk in memory that can lose power at any step."""

import itertools
import json
import random
from contextlib import suppress

import pytest

from rackmsr_proto.errors import PeerFault
from rackmsr_proto.runtime.randomness import SYSTEM_RANDOMNESS
from rackmsr_proto.v1.node_pb2 import TrimOrder
from rackmsr_proto.v1.peer_pb2 import Fault
from rackmsr_server.node import identity
from rackmsr_server.node.disk import Disk
from rackmsr_server.node.journal import Journal
from rackmsr_server.node.journal_file import Frame
from rackmsr_server.node.local_files import LocalFiles
from tests.simulator.world import disk as simulated
from tests.simulator.world.scheduler import Dead, Process, Scheduler
from tests.support import MIB, content

FRAMES = [Frame(number, content(40, number)) for number in (1, 2, 3)]
PAYLOADS = [frame.payload for frame in FRAMES]


def journal_at(folder):
    journal = Journal(LocalFiles(folder), SYSTEM_RANDOMNESS, "ours")
    journal.load(create=True)
    return journal


def sizes(folder):
    return {path.name: path.stat().st_size for path in folder.iterdir()}


def blocks(folder):
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*"))


@pytest.fixture
def path(tmp_path):
    journal_at(tmp_path).append(FRAMES)
    [path] = [path for path in tmp_path.iterdir() if PAYLOADS[0] in path.read_bytes()]
    return path


def test_rot_costs_only_the_entry_that_it_strikes(path):
    whole = path.read_bytes()
    for struck, payload in enumerate(PAYLOADS):
        end = whole.index(payload) + len(payload)
        for at in range(end - len(payload) - 24, end):
            path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
            assert list(journal_at(path.parent).read()) == PAYLOADS[:struck] + PAYLOADS[struck + 1 :]


def test_a_torn_tail_is_dropped_and_written_over(path):
    whole = path.read_bytes()
    start = whole.index(PAYLOADS[2])
    for cut in range(start - 24, start + len(PAYLOADS[2]), 5):
        path.write_bytes(whole[:cut])
        journal_at(path.parent).append([Frame(4, b"after")])
        assert list(journal_at(path.parent).read()) == [*PAYLOADS[:2], b"after"]


def test_a_journal_stored_as_an_object_is_not_taken_for_entries(path, tmp_path_factory):
    journal_at(folder := tmp_path_factory.mktemp("other")).append(
        [Frame(9, inner := path.read_bytes()[:400])]
    )
    for file in folder.iterdir():
        file.write_bytes(file.read_bytes().replace(inner, b"?" + inner[1:]))
    assert list(journal_at(folder).read()) == []


def test_an_entry_that_comes_twice_is_kept_once(path):
    journal = journal_at(path.parent)
    before = journal.used_bytes
    journal.append(FRAMES)
    assert (journal.used_bytes, list(journal.read())) == (before, PAYLOADS)


def test_it_stays_bounded_though_it_is_never_empty_and_ends_small(tmp_path):
    journal = journal_at(tmp_path)
    empty = sizes(tmp_path)
    for number in range(1, 60):
        journal.append([Frame(number, bytes(MIB // 4))])
        if not number % 4:
            journal.trim(number - 2, 0)
            assert len(list(journal.read())) >= 2
        assert blocks(tmp_path) < 4 * MIB, "of 15 that were written"
    journal.trim(number, 7)
    report = journal_at(tmp_path).report(0, 0)
    assert (report.packed, report.voided, report.highest, report.next_trim) == (number, 7, number, 0)
    assert sizes(tmp_path) == empty and blocks(tmp_path) <= MIB // 4


@pytest.mark.parametrize("harm", [lambda path: path.unlink(), lambda path: path.write_bytes(b"")])
def test_a_file_that_is_removed_or_emptied_makes_a_new_incarnation(tmp_path, harm):
    disk = Disk(LocalFiles(tmp_path), SYSTEM_RANDOMNESS, "node", "ours")
    before = disk.record(FRAMES).incarnation
    for path in tmp_path.glob("journal.*"):
        harm(path)
    with suppress(PeerFault):
        disk.record([Frame(4, b"after")])
    assert disk.record([Frame(4, b"after")]).incarnation != before
    assert list(journal_at(tmp_path).read()) == [b"after"]
    with pytest.raises(PeerFault) as caught:
        disk.trim(TrimOrder(incarnation=before, packed=4))
    assert caught.value.fault.kind == Fault.STALE


def test_another_clusters_journal_is_left_alone_even_without_a_label(path):
    with pytest.raises(PeerFault, match="journal of another cluster"):
        Disk(LocalFiles(path.parent), SYSTEM_RANDOMNESS, "node", "theirs").report()
    assert list(journal_at(path.parent).read()) == PAYLOADS


def test_power_may_fail_at_any_step_of_an_upgrade_an_append_or_a_trim():
    def start(disk, rng):
        process = Process("node", Scheduler(), rng)
        return process, simulated.Mount(disk, process)

    for steps, seed in itertools.product(range(90), range(3)):
        disk, rng = simulated.Disk("disk"), random.Random(seed)
        process, files = start(disk, rng)
        for name, data in {"node.json": identity.Label("ours", "node", 1).encode(), "reserve": b"x"}.items():
            (file := files.create(name)).append(data)
            file.sync()
        files.sync_folder("")
        disk.operations.arm(steps, process.kill)
        needed = []
        with suppress(Dead):
            node = Disk(files, rng, "node", "ours")
            for number in range(1, 7):
                node.record([frame := Frame(number, content(300, number))])
                needed.append(frame.payload)
                if not number % 2:
                    del needed[:-1]
                    node.trim(TrimOrder(incarnation=node.report().incarnation, packed=number - 1))
        disk.operations.armed.clear()
        disk.lose_power(rng)
        found = [entry for _, entry in Disk(start(disk, rng)[1], rng, "node", "ours").read_journal()]
        assert set(needed) <= set(found), (steps, seed)
        assert json.loads(disk.root.entries["node.json"].data)["format"] == 2
    assert process.alive, "the last steps were never reached"
