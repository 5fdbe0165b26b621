"""Runs a node or a relayer, as RACKMSR_SETTINGS says."""

from contextlib import AbstractAsyncContextManager, nullcontext

from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime import process
from rackmsr_proto.runtime.clock import SYSTEM_CLOCK
from rackmsr_proto.runtime.randomness import SYSTEM_RANDOMNESS
from rackmsr_proto.v1.settings_pb2 import Settings


def _role(settings: Settings, peers: Peers) -> AbstractAsyncContextManager[Handlers]:
    if settings.HasField("relayer"):
        from rackmsr_server.relayer.service import Relayer

        return nullcontext(Relayer(settings.relayer.rack, peers, SYSTEM_CLOCK).handlers())
    from rackmsr_server.node.disk import Disk
    from rackmsr_server.node.local_files import LocalFiles
    from rackmsr_server.node.service import Node

    files = LocalFiles(settings.node.data_dir)
    disk = Disk(files, SYSTEM_RANDOMNESS, settings.name, settings.cluster_id, settings.node.capacity_bytes)
    return nullcontext(Node(disk, SYSTEM_CLOCK).handlers())


if __name__ == "__main__":
    process.run(_role)
