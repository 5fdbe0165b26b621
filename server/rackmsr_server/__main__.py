"""Runs a node or a relayer, as RACKMSR_SETTINGS says."""

from contextlib import AbstractAsyncContextManager, nullcontext

from rackmsr_proto.rpc.peers import Peers
from rackmsr_proto.rpc.serving import Handlers
from rackmsr_proto.runtime import process
from rackmsr_proto.v1.settings_pb2 import Settings


def _role(settings: Settings, peers: Peers) -> AbstractAsyncContextManager[Handlers]:
    if settings.HasField("relayer"):
        from rackmsr_server.relayer.service import Relayer

        return nullcontext(Relayer(settings, peers).handlers())
    from rackmsr_server.node.service import Node

    return nullcontext(Node(settings).handlers())


if __name__ == "__main__":
    process.run(_role)
