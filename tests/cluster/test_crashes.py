"""SIGKILL at chosen system calls, and the order of the calls that make data durable."""

import re
import time
from contextlib import ExitStack, suppress

import psutil
import pytest

from rackmsr import NotFound, RackmsrError
from rackmsr_deploy.processes import registry
from tests.harness import SMALL, wait_until
from tests.support import (
    COLLECT_SECONDS,
    MIB,
    content,
    digests,
    file_count,
    stripe_bytes,
    traced,
    wait_healthy,
)

SEGMENT = stripe_bytes(k=4, layers=4)
OLD, NEW = content(2 * SEGMENT + 5, "old"), content(2 * SEGMENT + 5, "new")
RENAME = "rename,renameat,renameat2"


@pytest.fixture(scope="module")
def cluster(start_module_cluster):
    return start_module_cluster(**SMALL, segment_bytes=SEGMENT, scrub_bytes_per_second=0)


def calls(lines):
    """(start, end, text) of each system call that succeeded. strace splits a call that another interrupts."""
    begun, found = {}, []
    for line in lines:
        thread, moment, text = line.split(maxsplit=2)
        if text.endswith("<unfinished ...>"):
            begun[thread] = float(moment), text
        elif took := re.search(r"= \d+ <([\d.]+)>$", text):
            start, first = begun.pop(thread) if text.startswith("<...") else (float(moment), text)
            found.append((start, start + float(took[1]), first))
    return found


def last(found, pattern):
    return [call for call in found if re.match(pattern, call[2])][-1]


def check_node(lines):
    """Returns when the node had its last shard durable."""
    found = calls(lines)
    rename = last(found, r"rename.*/shards/")
    temporary = ".*" + re.search(r'(/incoming/\w+)"', rename[2])[1]
    write, sync = last(found, rf"write\(\d+<{temporary}>"), last(found, rf"fsync\(\d+<{temporary}>")
    folder = last(found, r"fsync\(\d+<.*/shards>")
    assert write[1] <= sync[0] and sync[1] <= rename[0] and rename[1] <= folder[0]
    return folder[1]


@pytest.mark.parametrize("operation", ["put", "repair"])
def test_shards_are_durable_before_the_catalog_and_the_catalog_before_the_answer(cluster, operation):
    store = cluster.client
    nodes = ["rack0-node0"] if operation == "repair" else cluster.nodes
    if operation != "put":
        store.put("ordered", OLD[:MIB])
    if operation == "repair":
        cluster.fault("wipe", *nodes)
    with ExitStack() as stack:
        traces = {
            name: stack.enter_context(traced(cluster.pid(name), "-e", f"write,fsync,fdatasync,{RENAME}"))
            for name in [*nodes, "coordinator0"]
        }
        store.put("ordered", NEW[:MIB]) if operation == "put" else store.repair()
        answered = time.time()
    durable = max(
        check_node([line for line in traces[node] if float(line.split()[1]) < answered]) for node in nodes
    )
    commits = [call for call in calls(traces["coordinator0"]) if re.match(r"f(data)?sync\(.*-wal>", call[2])]
    assert any(durable <= start and end <= answered for start, end, _ in commits)


@pytest.mark.parametrize("operation", ["put", "delete"])
def test_a_record_is_durable_in_the_catalog_then_in_five_journals_and_then_answered(cluster, operation):
    store = cluster.client
    store.put("ordered", b"old")
    store.traffic()
    with ExitStack() as stack:
        traces = {
            name: stack.enter_context(traced(cluster.pid(name), "-e", "pwrite64,fsync,fdatasync"))
            for name in [*cluster.nodes, "coordinator0"]
        }
        store.put("ordered", b"new") if operation == "put" else store.delete("ordered")
        answered = time.time()
    committed = next(
        end for _, end, text in calls(traces.pop("coordinator0")) if re.match(r"f\w*sync\(.*-wal>", text)
    )
    journals = [[call for call in calls(lines) if "/journal." in call[2]] for lines in traces.values()]
    assert sum(map(bool, journals)) >= 5
    synced = [found for found in journals if found and found[-1][2].startswith("fdatasync")]
    assert sum(committed <= found[0][0] and found[-1][1] <= answered for found in synced) >= 5


def killed_at(cluster, name, syscalls, count, action):
    """Whether `action` was acknowledged, with the process killed as one of its threads begins that call."""
    acknowledged = False
    injection = f"inject={syscalls}:signal=KILL:when={count}"
    process = psutil.Process(cluster.pid(name))
    with traced(process.pid, "-e", f"trace={syscalls}", "-e", injection):
        with suppress(RackmsrError):
            action()
            acknowledged = True
        # To its last thread, which may take a moment over the files that it closes.
        wait_until(lambda: registry._has_ended(process), 30, f"the death of {name}")
    cluster.fault("restore", name)
    return acknowledged


STEPS = [
    ("rack1-node0", "fsync", 1),
    ("rack1-node0", RENAME, 1),
    ("rack1-node0", "fsync", 2),
    ("coordinator0", "pwrite64", 1),
    ("coordinator0", "sendmsg", 5),
    ("coordinator0", "sendmsg", 25),
    ("coordinator0", "fdatasync,fsync", 1),
]


@pytest.mark.parametrize(("name", "syscalls", "count"), STEPS)
def test_a_crash_during_an_overwrite_leaves_one_whole_version(cluster, name, syscalls, count):
    store, key = cluster.client, f"{name} {syscalls} {count}"
    store.put(key, OLD)
    store.traffic()  # Saves the counts now, so that the next sync of the catalog is the put's.
    acknowledged = killed_at(cluster, name, syscalls, count, lambda: store.put(key, NEW))
    assert acknowledged or name == "coordinator0"
    assert store.get(key) in ([NEW] if acknowledged else [OLD, NEW])
    store.repair()
    assert store.stat(key).missing_shards == store.scrub().corrupt_shards == 0


@pytest.mark.parametrize(
    ("name", "syscalls", "count"), [("", "pwrite64", 1), ("", "fdatasync", 1), STEPS[-1]]
)
def test_a_crash_during_a_delete_leaves_the_object_whole_or_gone(cluster, name, syscalls, count):
    store = cluster.client
    before = {node.name: node.journal_bytes for node in store.status().nodes}
    store.put("doomed", OLD)
    name = name or next(node.name for node in store.status().nodes if node.journal_bytes > before[node.name])
    store.traffic()
    acknowledged = killed_at(cluster, name, syscalls, count, lambda: store.delete("doomed"))
    try:
        assert store.get("doomed") == OLD
        assert not acknowledged
    except NotFound:
        assert "doomed" not in [found.key for found in store.list()]


@pytest.mark.parametrize(
    ("name", "syscalls", "count"),
    [
        ("rack0-node0", RENAME, 1),
        ("rack0-relayer", "sendmsg", 6),
        ("rack2-relayer", "sendmsg", 4),
        ("rack3-node1", "preadv,preadv2", 1),
        ("coordinator0", "fdatasync,fsync", 1),
    ],
)
def test_a_crash_during_a_repair_is_made_good(cluster, name, syscalls, count):
    store = cluster.client
    key = f"repaired {name}"
    before = digests(cluster, ["rack0-node0"])
    store.put(key, NEW)
    added = digests(cluster, ["rack0-node0"]).items() - before.items()
    cluster.fault("wipe", "rack0-node0")
    store.traffic()
    acknowledged = killed_at(cluster, name, syscalls, count, store.repair)
    if name not in ("rack0-node0", "coordinator0"):
        assert acknowledged and store.status().missing_shards == 0  # It planned again.
    store.repair()
    assert digests(cluster, ["rack0-node0"]).items() >= added


def test_what_the_crashes_left_behind_is_collected(cluster):
    def empty():
        # A write that was cut short may still take effect.
        for found in cluster.client.list():
            cluster.client.delete(found.key)
        return file_count(cluster) == 0

    wait_until(empty, COLLECT_SECONDS)
    wait_healthy(cluster)
    assert not list(cluster.dir.glob("**/incoming/*"))
    assert cluster.client.status().notes == []
