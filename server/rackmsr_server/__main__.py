"""Runs a node or a relayer, as RACKMSR_SETTINGS says."""

import asyncio
import signal
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime import process
from rackmsr_proto.runtime.clock import SYSTEM_CLOCK
from rackmsr_proto.runtime.randomness import SYSTEM_RANDOMNESS
from rackmsr_proto.v1.settings_pb2 import Settings


@asynccontextmanager
async def _role(settings: Settings, peers: Peers) -> AsyncIterator[Handlers]:
    if settings.HasField("relayer"):
        from rackmsr_server.relayer.service import Relayer

        yield Relayer(settings.name, settings.relayer.rack, peers, SYSTEM_CLOCK).handlers()
        return
    from rackmsr_server.acted_faults import ActedFaults
    from rackmsr_server.node.files import intercepted
    from rackmsr_server.node.local_files import LocalFiles
    from rackmsr_server.node.service import Node

    faults, loop = ActedFaults(settings.name), asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGURG, faults.look)
    files = intercepted(LocalFiles(settings.node.data_dir, settings.node.mount_file), faults)
    try:
        yield (await Node.start(settings, files, peers, SYSTEM_CLOCK, SYSTEM_RANDOMNESS)).handlers()
    finally:
        faults.end()


if __name__ == "__main__":
    process.run(_role)
