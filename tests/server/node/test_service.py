"""A node whose disk keeps it waiting, without gRPC."""

import asyncio
import threading
from types import SimpleNamespace

from rackmsr_deploy.processes.disks import wipe
from rackmsr_proto.rpc.chores import Chores
from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.runtime.clock import SYSTEM_CLOCK
from rackmsr_proto.runtime.randomness import SYSTEM_RANDOMNESS
from rackmsr_proto.v1 import node_pb2 as pb
from rackmsr_proto.v1.peer_pb2 import Empty, PingRequest
from rackmsr_proto.v1.settings_pb2 import Settings
from rackmsr_server.node.files import intercepted
from rackmsr_server.node.local_files import LocalFiles
from rackmsr_server.node.service import Node
from tests.server.node.test_disk import PIECES, SHARD, store

WHOLE = pb.ReadRequest(ranges=[{"shard": SHARD, "stripe_count": 2}])


async def start(folder, interceptor):
    peers, settings = (
        Peers(SimpleNamespace(certificate_end=0), Chores().spawn),
        Settings(name="n", cluster_id="ours"),
    )
    files = intercepted(LocalFiles(folder), interceptor)
    node = await Node.start(settings, files, peers, SYSTEM_CLOCK, SYSTEM_RANDOMNESS)
    await asyncio.to_thread(store, node._disk)
    return node


async def read_small(node):
    async def batches():
        yield pb.Batch(entries=[{"request": WHOLE.SerializeToString()}])

    return (await anext(node.read_small(batches()))).answers[0].reply


def test_reads_and_pings_do_not_queue_behind_syncs_that_hang(tmp_path):
    synced = threading.Event()

    def hang_syncs(name, method, *arguments):
        if name == "sync_folder":
            synced.wait()
        return method(*arguments)

    async def main():
        synced.set()
        node = await start(tmp_path, hang_syncs)
        synced.clear()
        try:
            writes = [asyncio.ensure_future(node.delete(pb.DeleteOrder())) for _ in range(100)]
            await asyncio.sleep(0.1)
            assert PIECES[0][0] in await asyncio.wait_for(read_small(node), 10)
            assert (await asyncio.wait_for(node.ping(PingRequest()), 10)).disk.stuck_seconds > 0
            assert not any(write.done() for write in writes)
        finally:
            synced.set()
        await asyncio.gather(*writes)

    asyncio.run(main())


def test_no_call_to_the_disk_is_made_on_the_event_loop(tmp_path):
    threads = set()

    def note_thread(name, method, *arguments):
        threads.add(threading.current_thread())
        return method(*arguments)

    async def main():
        node = await start(tmp_path, note_thread)
        (tmp_path / "shards").touch()
        await node.ping(PingRequest())
        await node.describe(SHARD)
        await read_small(node)
        await node.find_missing(pb.ShardList(shards=[SHARD]))
        for abandoned in (node.read(WHOLE), node.inventory(Empty()), node.read_journal(pb.JournalRequest())):
            await anext(abandoned)
            await abandoned.aclose()
        await node.eject(Empty())
        await node.accept(Empty())

    asyncio.run(main())
    assert threads and threading.current_thread() not in threads


def test_a_wiped_folder_does_not_pass_for_the_old_one_while_it_is_slow_to_label(tmp_path):
    synced = threading.Event()

    def hang_syncs(name, method, *arguments):
        if name == "sync":
            synced.wait()
        return method(*arguments)

    async def main():
        synced.set()
        node = await start(tmp_path, hang_syncs)
        before = (await node.ping(PingRequest())).incarnation
        synced.clear()
        try:
            wipe(tmp_path)
            assert (await node.ping(PingRequest())).incarnation != before
        finally:
            synced.set()

    asyncio.run(main())
